"""`lifetime` and `predict` on tables of ages, of recurrent failures, and on a register with its log."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from dbn_engine import DBNError, FileError
from networks import fit_lifetimes
from tests.promises.answers import SAMPLES
from virmalab import Model

REGISTER = "tag,laid\nA,1990-01-01\nb,2005-01-01\nc,2008-01-01\nd,2030-01-01\n"
LOG = (
    "tag,day\nb,2015-01-01\na,2004-01-01\nz,2010-01-01\nb,2001-01-01\na,1995-01-01\n"
    "a,2012-01-01\na,2012-01-01\nc,2021-01-01\n"
)
JOIN = {"log": "log.csv", "unit": "tag", "installed": "laid", "time": "day", "log_from": "2000-01-01"}


@pytest.fixture
def register(virmalab):
    Path("register.csv").write_text(REGISTER)
    Path("log.csv").write_text(LOG)
    return "register.csv"


def law_of(model):
    return model.degradation.sojourn[0].stretched(model.degradation.step)


def as_known(model):
    """As from a file with no covariance."""
    return replace(model, options={"ages": model.options["ages"]})


def mean_left(model, age):
    law = law_of(model)
    life = stats.weibull_min(law.shape, scale=law.scale)
    return integrate.quad(lambda time: np.exp(life.logsf(time) - life.logsf(age)), age, age + 9 * law.scale)[0]


def test_grouped_intervals(virmalab, data):
    cracks = pd.read_csv(data("turbines/cracks.csv"))
    table = cracks.assign(before=cracks["days"].shift(fill_value=0), cracked=1)
    table.loc[8] = {"days": 1932, "fail": 73, "before": np.nan, "cracked": 0}
    table.to_csv("cracks.csv", index=False)
    options = ("--time", "days", "--since", "before", "--count", "fail", "--event", "cracked")
    said = virmalab("lifetime", "cracks.csv", *options)
    assert "Weibull(scale=2182, shape=1.485), from 167 units, of which 94 failed" in said
    assert "scale 2,182, standard error 162.4, 95% interval 1,886 to 2,525" in said
    assert "takes it for one unit" in virmalab("predict", "model.json", "cracks.csv")
    lives = pd.read_csv("rul.csv")
    assert (lives["count"].tolist(), lives.columns[-2]) == (table["fail"].tolist(), "basis")
    model = as_known(Model.load("model.json"))
    with pytest.warns(UserWarning, match="one unit"):
        lives = model.predict("cracks.csv")
    assert lives["mean"].tolist() == pytest.approx([0] * 8 + [mean_left(model, 1932)], rel=0.01)


def test_an_interval_with_no_end_is_a_unit_still_running(virmalab):
    Path("ages.csv").write_text("low,high\n0,4\n4,8\n6,6\n8,\n9,\n")
    model = Model.fit_lifetimes("ages.csv", time="high", since="low")
    expected = fit_lifetimes([4, 8, 6, 8, 9], [1, 1, 1, 0, 0], since=[0, 4, 6, 8, 9])
    assert str(expected) in model.summary
    assert model.predict("ages.csv")["state"].tolist() == ["failed"] * 3 + ["working"] * 2


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("5,,1", "time is empty, though"),
        (",,0", "both empty"),
        (",7,1", "0 if it never was"),
        ("8,7,1", "from 0 up to"),
    ],
)
def test_a_bad_interval_is_refused_with_its_line(virmalab, row, message):
    Path("ages.csv").write_text(f"low,time,event\n0,4,1\n{row}\n")
    with pytest.raises(FileError, match=f"ages.csv, line 3: .*{message}"):
        Model.fit_lifetimes("ages.csv", since="low", event="event")


@pytest.mark.parametrize(("column", "flag"), [("last_ok", "since"), ("EngineID", "unit")])
def test_a_column_that_no_option_names_gets_a_note(column, flag):
    table = pd.DataFrame({"time": [5, 6, 7, 9], column: [2, 2, 3, 3]})
    with pytest.warns(UserWarning, match=f"give --{flag} {column}$"):
        Model.fit_lifetimes(table)
    assert "Note" not in Model.fit_lifetimes(table, **{flag: column}).summary


def test_auto_prints_the_comparison_and_keeps_the_best(virmalab):
    pd.DataFrame({"time": stats.lognorm.ppf((np.arange(99) + 0.5) / 99, 0.8, scale=90)}).to_csv("ages.csv", index=False)
    said = virmalab("lifetime", "ages.csv", "--law", "auto")
    assert all(f"\n{law} " in said for law in ("weibull", "exponential", "gompertz", "gamma", "lognormal"))
    assert law_of(Model.load("model.json")).median == pytest.approx(90)


def test_valve_seats(virmalab, data):
    path = data("valve_seats/valveSeat.csv")
    assert "give --unit id" in virmalab("lifetime", path, "--event", "status")
    assert "48 failures of 41 units" in virmalab("lifetime", path, "--event", "status", "--unit", "id")
    model = Model.load("model.json")
    law = law_of(model)
    assert (round(law.shape, 3), round(law.scale, 1)) == (1.4, 553.6)
    units, ages, failed = pd.read_csv(path).to_numpy().T
    assert fit_lifetimes(ages, failed, unit=units).mean_cumulative[[326, 586, 653]].round(3).tolist() == [
        0.512,
        1.014,
        1.543,
    ]
    assert "1.543 by the age of 653" in model.summary
    lives = as_known(model).predict(path, at="every")
    assert lives[["unit", "time"]].astype(int).values.tolist() == pd.read_csv(path)[["id", "time"]].values.tolist()
    assert lives["mean"][2] == pytest.approx(mean_left(model, 98) + 0.5, rel=1e-4)
    virmalab("predict", "model.json", path, "-o", "rul.csv", "-o", "fleet.html", "-o", "rul.xml")
    assert pd.read_csv("rul.csv")["time"].tolist() == pd.read_csv(path).query("status == 0")["time"].tolist()


def test_the_step_suits_failures_that_have_become_frequent():
    table = pd.DataFrame({"unit": "a", "time": 100 * np.sqrt(np.arange(300) + 0.5), "event": np.arange(300) < 299})
    model = Model.fit_lifetimes(table, unit="unit", event="event")
    assert model.predict(table)["mean"].item() == pytest.approx(mean_left(model, table["time"].max()), rel=0.035)
    assert "oldest units' time to the next" in Model.fit_lifetimes(table, unit="unit", event="event", step=1).summary


def test_predictions_are_row_for_row(monkeypatch):
    monkeypatch.setattr("virmalab.models.age_forecasts.CELLS_AT_ONCE", 3000)
    random = np.random.default_rng(0)
    table = pd.DataFrame({"age": np.r_[0, 90 * random.weibull(2, 29)], "broke": np.arange(30) % 3 == 1, "from": 0})
    model = Model.fit_lifetimes(table, time="age", event="broke", entry="from")
    lives = model.predict(table.drop(columns="from"))
    assert lives["unit"].tolist() == [str(row + 1) for row in range(30)]
    assert lives["time"].tolist() == pytest.approx(table["age"].tolist())
    expected = [0 if broke else mean_left(model, age) for age, broke, _ in table.values]
    assert as_known(model).predict(table)["mean"].tolist() == pytest.approx(expected, rel=0.02)
    assert model.predict(table.assign(unit=[f"p{row}" for row in range(30)]))["unit"][29] == "p29"
    records = pd.DataFrame({"unit": "3", "time": [0, table["age"][2]], "grade": "working"})
    assert model.predict(records).iloc[0, 2:6].tolist() == pytest.approx(lives.iloc[2, 2:6].tolist())


def test_records_with_no_grade_are_not_taken_for_ages():
    model = Model.fit_lifetimes(pd.DataFrame({"time": [31, 42, 48, 55, 67]}))
    with pytest.warns(UserWarning, match="no grade"):
        lives = model.predict(pd.DataFrame({"unit": ["a"], "time": 5, "grade": None}))
    assert lives["basis"].tolist() == ["no observation"]


def test_what_predict_cannot_read_is_said(virmalab):
    Path("ages.csv").write_text("tag,time,event\na,31,1\nb,42,1\nc,48,0\n")
    virmalab("lifetime", "ages.csv", "--time-unit", "day")
    assert "every row is taken for a failure" in virmalab("predict", "model.json", "ages.csv")
    assert "the model is a lifetime" in virmalab("predict", SAMPLES / "d20e38f/lifetime.json", "ages.csv", status=2)
    virmalab("lifetime", "ages.csv", "--unit", "tag", "--event", "event", "--time-unit", "day")
    for text, message in [
        ("tag,time\na,3\n", "no column 'event'"),
        ("tag,time,event\na,3,1\na,5,0\n", "line 3: this tag has an earlier row"),
        ("tag,time,event\na,3,0\nb,1e9,0\n", "line 3: the age is more than"),
        ("tag,time,event\n,[h],\na,3,0\n", "time is in hours, and the model's in days"),
    ]:
        Path("other.csv").write_text(text)
        assert message in virmalab("predict", "model.json", "other.csv", status=2)
    document = json.loads(Path("model.json").read_text())
    document["options"]["ages"]["time"] = 3
    Path("model.json").write_text(json.dumps(document))
    assert "model.json: the names of columns" in virmalab("predict", "model.json", "ages.csv", status=2)


def test_every_row_of_a_log_is_used_or_accounted_for(register):
    model = Model.fit_lifetimes(register, "exponential", **JOIN, log_until="2020-01-01", time_unit="year")
    assert law_of(model).scale == pytest.approx((20 + 15 + 12) / 4, rel=1e-4)
    for line in [
        "4 failures of 3 units under minimal repair",
        "1 row of the register, on line 5: installed when the log ends",
        "on line 4: the unit is not in the register",
        "on line 5: not after the unit was installed",
        "on line 6: before --log-from",
        "on line 9: after --log-until",
        "the same unit and time as another: 1",
    ]:
        assert line in model.summary
    with pytest.warns(UserWarning, match="line 5: units installed after the log's end are taken as new"):
        lives = model.predict(register)
    assert lives["unit"].tolist() == list("Abcd")
    assert lives["time"].tolist() == pytest.approx([30, 15, 12, 0], abs=0.01)


def test_a_life_may_end_at_its_first_failure(register):
    model = Model.fit_lifetimes(register, "exponential", **JOIN, log_until=pd.Timestamp("2020"), first_failure=True)
    assert law_of(model).scale == pytest.approx((4 + 10 + 12) / 2 * 365.25, rel=1e-4)
    assert "2 rows of the log, the first on line 7: not the unit's first failure" in model.summary


def test_a_log_in_numbers_with_rows_that_are_no_failures():
    units = pd.DataFrame({"unit": [1, 2], "built": [1990, 2004]})
    log = pd.DataFrame({"unit": [1, 2, 1, 2], "year": [2003, 2006, 2008, 2010], "broke": [1, 1, 1, 0]})
    options = {"unit": "unit", "installed": "built", "time": "year", "event": "broke", "log_from": 2000}
    model = Model.fit_lifetimes(units, "exponential", log=log, **options)
    assert (law_of(model).scale, model.degradation.time_unit) == (pytest.approx(16 / 3), "year")
    assert "on line 5: not marked as a failure" in model.summary


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"log_from": None}, "give --log-from.* first row is of 1995-01-01"),
        ({"log_from": "soon"}, "--log-from must be a date"),
        ({"log_until": "1999-01-01"}, "must come before the log's end"),
        ({"log_until": "2002-01-01"}, "no failure is left to fit"),
        ({"installed": None}, "--log needs"),
        ({"log": None}, "go with --log"),
        ({"count": "n"}, "--count does not go with --log"),
        ({"time_unit": "km"}, "such as day or year"),
        ({"data": pd.DataFrame({"tag": ["a"], "laid": [1990]})}, "must both be dates"),
        ({"data": pd.DataFrame({"tag": ["a", "a"], "laid": "1990-01-01"})}, "line 3: this tag is already"),
    ],
)
def test_a_join_that_cannot_be_meant_is_refused(register, changes, message):
    with pytest.raises(DBNError, match=message):
        Model.fit_lifetimes(**{"data": register} | JOIN | changes)


def test_the_log_is_not_overwritten(virmalab, register):
    assert "this is an input" in virmalab("lifetime", register, "--log", "log.csv", "-o", "log.csv", status=2)


def test_kitchener_as_published(virmalab, data):
    """The derived table leaves out the two breaks of 1 January 1997."""
    tables = (data("kitchener_mains/pipes.csv"), "--log", data("kitchener_mains/breaks.csv"))
    options = ("--unit", "pipe", "--installed", "installed", "--time", "date", "--time-unit", "year")
    command = ("lifetime", *tables, *options, "--log-from", "1997-01-02")
    said = virmalab(*command)
    assert "1,966 failures of 1,003 units are used" in said
    assert "failures cluster on some units" in said
    virmalab(*command, "--first-failure")
    law = law_of(Model.load("model.json"))
    assert (law.scale, law.shape) == pytest.approx((110.9087, 2.29514), rel=1e-3)


def test_ages_come_in_one_table_with_no_other_layout():
    ages = pd.DataFrame({"time": [3, 5, 8, 9], "event": [1, 1, 0, 1]})
    model = Model.fit_lifetimes(ages, event="event")
    assert model.predict([ages]).equals(model.predict(ages))
    for data, options in [([ages, ages], {}), (ages, {"time_from": "header"})]:
        with pytest.raises(DBNError, match="one table of ages"):
            model.predict(data, **options)
