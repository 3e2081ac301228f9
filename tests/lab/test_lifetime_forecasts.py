"""A lifetime model's forecasts for each kind of table, and the marks on answers that its fit does not support."""

import warnings
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dbn_engine import FileError
from tests.lab.test_lifetime_tables import as_known, law_of
from virmalab import Backtest, Model


def risk(model, ages, ahead):
    law = law_of(model)
    life = stats.weibull_min(law.shape, scale=law.scale)
    return 1 - life.sf(np.asarray(ages) + ahead) / life.sf(ages)


def test_several_rows_of_a_unit_keep_their_order():
    ages = [600, 480, 310, 650, 520, 700, 100, 660]
    table = pd.DataFrame({"unit": list("abacabcb"), "time": ages, "event": [0, 1, 1, 0, 1, 0, 1, 1]})
    model = as_known(Model.fit_lifetimes(table, event="event", unit="unit"))
    states = model.forecast(table, 50)
    assert states.index.tolist() == list("abacabcb")
    assert states["failed"].to_numpy() == pytest.approx(risk(model, ages, 50))


def test_groups_count_those_that_have_failed():
    table = pd.DataFrame({"time": [10, 20, 30, 40], "seen": [50, 40, 20, 5], "cracked": [0, 8, 10, 5]})
    model = as_known(Model.fit_lifetimes(table, event="cracked", count="seen", since=0))
    working = (1 - table["cracked"] / table["seen"]) * (1 - risk(model, table["time"], 5))
    assert model.forecast(table, 5)["working"].to_numpy() == pytest.approx(working)


def test_intervals_and_a_frames_own_index():
    table = pd.DataFrame({"time": [20, None, 30, 40, None, 25, 50], "since": [10, 35, 0, 30, 15, 20, 45]})
    table.index = [7, 3, 9, 1, 4, 20, 0]
    model = as_known(Model.fit_lifetimes(table, since="since"))
    joined = table.join(model.forecast(table, 5))
    assert joined["failed"].to_numpy() == pytest.approx(
        np.where(table["time"].isna(), risk(model, table["since"], 5), 1)
    )


def test_a_register_knows_the_failures_that_ended_lives(tmp_path):
    register = pd.DataFrame({"unit": list("ABCDEFG"), "built": [1990, 1995, 1980, 1985, 2001, 1970, 1992]})
    log = pd.DataFrame({"unit": list("acdfgc"), "time": [2015, 2004, 2012, 2003, 2019, 2010]})
    period = {"log_from": 2000, "log_until": 2020, "first_failure": True}
    Model.fit_lifetimes(register, log=log, unit="unit", installed="built", **period).save(tmp_path / "model.json")
    model = as_known(Model.load(tmp_path / "model.json"))
    running = risk(model, [25, 19], 5)
    assert model.forecast(register, 5)["failed"].tolist() == pytest.approx([1, running[0], 1, 1, running[1], 1, 1])
    assert model.forecast(register, 5, as_of=2010)["failed"]["A"] == pytest.approx(risk(model, 20, 5))
    assert model.forecast(register.assign(built=2019.5), 5)["failed"].max() < 0.5


@pytest.mark.parametrize(("failures", "basis"), [(2, "few failures"), (5, "uncertain mean"), (60, "observed")])
def test_the_mean_is_the_fitted_one_and_a_doubtful_one_is_marked(failures, basis):
    lives = 100 * (-np.log1p(-(np.arange(200) + 0.5) / 200)) ** 0.5
    table = pd.DataFrame({"time": lives.clip(max=lives[failures]), "event": np.arange(200) < failures})
    model = Model.fit_lifetimes(table, event="event", step=0.1)
    new = pd.DataFrame({"time": [0], "event": 0})
    law, row = law_of(model), model.predict(new).iloc[0]
    assert row["mean"] == pytest.approx(stats.weibull_min.mean(law.shape, scale=law.scale) + 0.05, rel=1e-3)
    assert row["basis"] == basis
    assert model.predict(new, cap=1e6)["mean"].item() == pytest.approx(row["mean"])


def test_marks_reach_the_report_the_exchange_file_and_the_forecast(tmp_path):
    lives = 50 * np.random.default_rng(0).weibull(2, 80)
    table = pd.DataFrame({"time": lives, "event": 1, "a--b": ["pvc", "iron"] * 40})
    model = Model.fit_lifetimes(table, event="event", covariates="a--b")
    rows = pd.DataFrame({"unit": list("xyz"), "time": [5, 5, 900], "event": 0, "a--b": ["pvc", "clay", "pvc"]})
    model.save_predictions(rows, tmp_path / "fleet.html", tmp_path / "rul.xml")
    page = (tmp_path / "fleet.html").read_text()
    assert "<td>x</td>" in page
    assert 'y <small class="doubt">unseen a--b' in page
    assert "<b>age out of range</b> (1): z" in page
    ElementTree.parse(tmp_path / "rul.xml")
    assert (tmp_path / "rul.xml").read_text().count("little support") == 2
    with pytest.warns(UserWarning, match="'age out of range', 'unseen a--b'; 2 in all.: 'y', 'z'"):
        model.forecast(rows, 5)
    with warnings.catch_warnings(action="error"):
        model.forecast(rows.head(1), 5)


def test_serial_dates_get_a_note(virmalab):
    Path("units.csv").write_text("built,time\n35431,40000\n30000,41000\n36000,39000\n")
    assert "serial number for 1997-01-01" in virmalab("lifetime", "units.csv", "--installed", "built")
    assert "serial" not in virmalab("lifetime", "units.csv", "--installed", "built", "--time-unit", "hour")


def test_the_last_years_are_held_out_of_a_dated_table_as_of_a_log():
    random = np.random.default_rng(0)
    built = pd.Timestamp("1990-01-01") + pd.to_timedelta(random.integers(0, 9000, 300), "D")
    ended = built + pd.to_timedelta(np.ceil(8000 * random.weibull(2, 300)), "D")
    table = pd.DataFrame({"unit": range(300), "built": built, "time": ended.where(ended < "2020-01-01")})
    options = {"unit": "unit", "installed": "built", "log_until": "2020-01-01", "time_unit": "year", "last": 8}
    own = Backtest.run(table, **options).predictions
    log = {"log": table[["unit", "time"]].dropna(), "log_from": "1990-01-01", "first_failure": True}
    logged = Backtest.run(table[["unit", "built"]], "lifetime", **options, **log).predictions
    own, logged = (one.sort_values(["model", "unit"], ignore_index=True) for one in (own, logged))
    assert own["truth"].equals(logged["truth"])
    assert own["p_failed"].to_numpy() == pytest.approx(logged["p_failed"].to_numpy(), rel=1e-3)


@pytest.fixture(scope="module")
def inspected():
    """A row for each inspection until a unit is found failed, and each unit's true time of failure."""
    random = np.random.default_rng(0)
    built = random.uniform(2000, 2015, 400).round(2)
    ended = built + 14 * random.weibull(2.5, 400)
    times = built[:, None] + random.uniform(1, 3, (400, 22)).round(2).cumsum(axis=1)
    table = pd.DataFrame({"unit": np.repeat(range(400), 22), "built": built.repeat(22), "time": times.ravel()})
    table["before"] = table.groupby("unit")["time"].shift().fillna(table["built"])
    table["event"] = (table["time"] > ended.repeat(22)).astype(int)
    return table[(table["time"] < 2022) & (table["before"] < ended.repeat(22))], ended


INSPECTIONS = {"event": "event", "unit": "unit", "installed": "built"}


def test_every_inspection_of_a_unit_says_as_much_as_its_last_two(inspected):
    table, _ = inspected
    every = law_of(Model.fit_lifetimes(table, since="previous", **INSPECTIONS))
    last = law_of(Model.fit_lifetimes(table.groupby("unit").tail(1), since="before", **INSPECTIONS))
    assert (every.scale, every.shape) == pytest.approx((last.scale, last.shape), rel=1e-4)


@pytest.mark.parametrize("since", ["previous", "before"])
def test_as_of_knows_nothing_of_later_inspections(inspected, since):
    table, _ = inspected
    model = as_known(Model.fit_lifetimes(table, since=since, **INSPECTIONS))
    spanning = table[(table["before"] < 2016.005) & (table["time"] > 2016.005)]
    truth = risk(model, spanning["before"] - spanning["built"], 2016.005 - spanning["before"])
    failed = model.forecast(table, 0, as_of=2016.005)["failed"]
    assert failed[spanning["unit"].astype(str)].to_numpy() == pytest.approx(truth)


def test_a_backtest_follows_a_unit_past_its_next_inspection(inspected):
    table, ended = inspected
    result = Backtest.run(table, "lifetime", since="previous", as_of=2015, ahead=4, **INSPECTIONS)
    at_risk = ended[ended > 2015]
    assert result.metrics["predictions"].iloc[0] == pytest.approx(len(at_risk), rel=0.05)
    assert result.metrics["observed"].iloc[0] == pytest.approx((at_risk <= 2019).mean(), abs=0.04)


def test_the_default_horizon_is_one_to_which_most_units_were_followed(inspected):
    result = Backtest.run(inspected[0], "lifetime", since="previous", last=5, **INSPECTIONS)
    assert set(result.predictions["ahead"]) == {2}


def test_a_backtest_takes_covariates_that_change():
    random = np.random.default_rng(0)
    lives = np.repeat(30 * random.weibull(2, 200), 4)
    ends = np.tile([10, 20, 30, 40], 200)
    table = pd.DataFrame({"unit": np.repeat(range(200), 4), "time": np.minimum(lives, ends), "event": lives < ends})
    table = table.assign(load=random.normal(size=800))[lives > ends - 10]
    result = Backtest.run(table, "lifetime", event="event", unit="unit", covariates="load", ahead=40, folds=2)
    assert result.metrics["observed"].iloc[0] == pytest.approx((lives < 40).mean())


@pytest.mark.parametrize("is_logged", [False, True])
def test_a_unit_of_several_columns_is_as_one_of_one(inspected, is_logged, tmp_path):
    table = inspected[0].assign(zone=lambda own: own["unit"] % 7, no=lambda own: own["unit"] // 7)
    table["unit"] = table["zone"].astype(str) + "/" + table["no"].astype(str)
    options = {"event": "event", "installed": "built", "since": "previous"}
    if is_logged:
        options = {"event": "event", "installed": "built", "log": table, "log_from": 2000, "first_failure": True}
        table = table.drop_duplicates("unit")
    Model.fit_lifetimes(table, unit=["zone", "no"], **options).save(tmp_path / "model.json")
    states = Model.load(tmp_path / "model.json").forecast(table.drop(columns="unit"), 5)
    pd.testing.assert_frame_equal(states, Model.fit_lifetimes(table, unit="unit", **options).forecast(table, 5))
    for holdout in [{"folds": 2}, {"as_of": 2015}]:
        own, plain = (Backtest.run(table, "lifetime", unit=unit, **holdout, **options) for unit in ("zone,no", "unit"))
        pd.testing.assert_frame_equal(own.predictions, plain.predictions)


BUILT = pd.DataFrame({"unit": ["007", "008", "100", "101"], "built": [1990, 1995, 1980, 1985]})
ENDED = BUILT.assign(time=[2010, None, 2018, 2001])
LOGGED = {"log": ENDED.dropna(), "log_from": 2000, "unit": "unit", "installed": "built"}


@pytest.mark.parametrize("placeholder", [0, -1, 9999])
def test_a_placeholder_among_years_of_installation_is_refused(placeholder):
    table = ENDED.replace({1995: placeholder})
    for options in (LOGGED, {"installed": "built"}):
        with pytest.raises(FileError, match=f"line 3: built {placeholder} is no year"):
            Model.fit_lifetimes(table, log_until=2020, **options)


def test_a_failure_after_the_watch_of_the_others_is_refused():
    with pytest.raises(FileError, match="line 4: this failure is after --log-until"):
        Model.fit_lifetimes(ENDED, installed="built", log_until=2010)
    model = Model.fit_lifetimes(ENDED, law="exponential", installed="built", log_until=2018)
    assert law_of(model).scale == pytest.approx((20 + 23 + 38 + 16) / 3)


def test_a_log_that_lost_its_leading_zeros_gets_a_caution():
    model = Model.fit_lifetimes(BUILT, **LOGGED | {"log": ENDED.dropna().astype(int)})
    assert "the log's '7' is not taken for the register's '007'" in model.summary
