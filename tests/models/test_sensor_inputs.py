"""Sensors go by name, statuses are checked, and an answer claims no more than it knows."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dbn_engine import EvidenceError, LogNormal
from networks import HMM, AgeOnly, GammaProcess, Histories
from tests.metamorphic.changes import assert_same
from tests.oracles.records import sensor_records

TABLE = sensor_records(0)


def test_sensors_are_matched_by_name():
    model = HMM.fit(Histories.from_table(TABLE, ["heat", "flow"]), states=3, temper=1).model
    young = TABLE[TABLE["time"] < 9]
    expected = model.remaining_life(Histories.from_table(young, ["heat", "flow"], event=False)).mean
    assert_same(model.remaining_life(Histories.from_table(young, ["flow", "heat"], event=False)).mean, expected)
    arrays = [own[["heat", "flow"]].to_numpy() for _, own in young.groupby("unit")]
    assert_same(model.remaining_life(Histories.from_arrays(arrays, failed=False)).mean.to_numpy(), expected.to_numpy())
    others = Histories.from_table(young.rename(columns={"heat": "a", "flow": "b"}), ["a", "b"])
    for ask in (model.remaining_life, model.diagnose, model.decode, model.log_likelihood, model.probabilities):
        with pytest.raises(EvidenceError, match="without 'heat'"):
            ask(others)


def test_a_status_of_one_and_two_is_refused():
    with pytest.raises(EvidenceError, match="holds 1, 2"):
        Histories.from_table(TABLE.assign(status=1 + TABLE["unit"] % 2), "heat", event="status")


def test_an_age_model_keeps_its_tail():
    life = AgeOnly(LogNormal(5000, 2)).remaining_life(Histories.from_arrays([[0.0]], failed=False))
    assert life.mean[0] == pytest.approx(36_946, abs=1)
    assert life.beyond[0] == pytest.approx(stats.lognorm.sf(100_000, 2, scale=5000))


def test_a_fit_with_noise_is_not_called_exact():
    random = np.random.default_rng(0)
    paths = [random.gamma(2, 0.5, 30).cumsum() + random.normal(0, 0.7, 30) for _ in range(8)]
    result = GammaProcess.fit(Histories.from_arrays(paths, threshold=24))
    assert result.report.method.startswith("approximate")
    assert f"The likelihood is {result.report.method}." in result.model.notes


def test_close_states_beside_a_far_one_keep_their_variance():
    random = np.random.default_rng(0)
    speeds = [np.repeat([3000, 2999.5, 0], random.integers(15, 25, 3)) for _ in range(12)]
    histories = Histories.from_arrays([own + random.normal(0, 0.1, len(own)) for own in speeds])
    readings = HMM.fit(histories, states=3, temper=1).model.readings
    assert readings.variances.ravel() == pytest.approx([0.01] * 3, rel=0.3)


def test_dates_count_in_days():
    dated = TABLE.assign(time=pd.Timestamp("2026-01-01") + pd.to_timedelta(7 * TABLE["time"], "D"))
    weekly, plain = (Histories.from_table(table, "heat") for table in (dated, TABLE))
    assert (weekly.step, weekly.lengths.tolist()) == (7, plain.lengths.tolist())


def test_row_numbers_left_from_sorting_are_no_times():
    mixed = TABLE.sample(frac=1, random_state=0, ignore_index=True).sort_values(["unit", "time"])
    histories = Histories.from_arrays([own[["heat"]] for _, own in mixed.groupby("unit")])
    assert histories.lengths.tolist() == TABLE.groupby("unit").size().tolist()


def test_a_label_is_found_through_rounding():
    table = pd.DataFrame({"unit": 1, "time": range(3), "level": [0.3, np.nan, 0.7]})
    histories = Histories.from_table(table, "level", labels=np.arange(0, 1, 0.1).tolist())
    np.testing.assert_array_equal(histories.values[:, 0], [3, np.nan, 7])
