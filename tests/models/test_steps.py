"""The default step, and a duration model at another step."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dbn_engine import Gamma, Geometric, Weibull
from networks import GDM, Inspections, MultiModeGDM
from networks.duration.rescaling import at_step, mean_life
from tests.oracles.records import STATES, simulate
from virmalab import Model


def inspected(seed):
    """Records, and for each unit the ages between which it failed."""
    random, rows, spans = np.random.default_rng(seed), [], []
    for unit, life in enumerate(100 * random.weibull(2, 400)):
        times = np.append(0, random.integers(20, 60, 30).cumsum())
        last = np.searchsorted(times, life)
        rows += [(unit, time, "ok" if time < life else "failed") for time in times[: last + 1]]
        spans.append(times[last - 1 : last + 1])
    return pd.DataFrame(rows, columns=["unit", "time", "grade"]), np.array(spans)


@pytest.mark.parametrize("seed", [0, 1])
def test_irregular_inspections_agree_with_an_interval_censored_fit(seed):
    records, spans = inspected(seed)
    peer = stats.weibull_min(*stats.weibull_min.fit(stats.CensoredData(interval=spans), floc=0))
    model = Model.fit(records, states="ok,failed")
    new = model.predict(records[:1]).iloc[0]
    assert (new["mean"], new["q05"]) == pytest.approx((peer.mean(), peer.ppf(0.05)), rel=0.03)


def test_units_met_in_service_are_told_from_new_ones():
    random = np.random.default_rng(0)
    left = np.ceil(random.random(1500) * 30 * random.gamma(1 + 1 / 4, size=1500) ** (1 / 4)).astype(int)
    rows = [(unit, time, grade) for unit, end in enumerate(left) for time, grade in [(0, 0), (end - 1, 0), (end, 1)]]
    records = Inspections(pd.DataFrame(rows, columns=["unit", "time", "grade"]), [0, 1], step=1)
    assert GDM.fit(records).model.new_share < 0.5
    assert GDM.fit(records, first_seen="running").model.sojourn[0].scale == pytest.approx(30, rel=0.1)


@pytest.mark.parametrize("every", [1, 2, 5])
def test_a_regular_grid_keeps_its_step(every):
    records = simulate(0, 50, every=every).sample(frac=0.9, random_state=0)
    assert Inspections(records, STATES).step == every


def test_public_records_keep_their_rows_and_their_grid(data):
    hearts = pd.read_csv(data("msm_cav/cav.csv"))
    result = GDM.fit(Inspections(hearts, [1, 2, 3, 4], unit="PTNUM", time="years", grade="state"), max_iterations=0)
    assert result.counts["rows sharing a step"] < 0.015 * len(hearts)
    bridges = pd.read_csv(data("ontario_bci/ontario_bci.csv"))
    grades = ["90+", "80-90", "75-80", "70-75", "60-70", "lt60"]
    records = Inspections(bridges, grades, unit="bridge", time="year")
    assert (records.step, records.time_unit) == (2, "year")


@pytest.mark.parametrize("step", [0.25, 1, 3, 12])
@pytest.mark.parametrize("last", [Weibull(4, 2), Geometric(0.3), [0.2, 0.5, 0.3]], ids=str)
def test_another_step_changes_a_mean_life_only_by_the_rounding_of_its_end(step, last):
    for model in (
        GDM(STATES, [Weibull(20, 3), Gamma(2, 3), last], step=2),
        MultiModeGDM(STATES, {1: [Weibull(20, 3), last, last], 2: [Weibull(40, 2), Gamma(2, 3), last]}, step=2),
    ):
        assert mean_life(at_step(model, step)) - step / 2 == pytest.approx(mean_life(model) - 1, rel=0.01)


def test_records_in_another_unit_are_converted():
    model = GDM(["ok", "failed"], [Weibull(9, 2)], new_share=1, time_unit="year")
    years, months = (
        model.remaining_life(
            Inspections(pd.DataFrame({"unit": 1, name: [0, age], "grade": "ok"}), model.states, time=name)
        )
        for name, age in (("year", 4), ("month", 48))
    )
    assert months.mean[1] == pytest.approx(12 * years.mean[1])
