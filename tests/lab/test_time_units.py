"""A study uses each model at the study's own step."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special

from dbn_engine import ModelError, Weibull
from networks import GDM
from tests.oracles.records import STATES, sensor_records, simulate
from virmalab import Model, Study


def study(model, step, component=(), rules=(), **keys):
    return Study(
        step=step,
        component={"part": {"model": model, **dict(component)}},
        action={"renew": {"cost": 100}},
        policy={"wait": {"on_failure": "renew", **dict(rules)}},
        **keys,
    )


def cost(*given, column="cost_rate", **keys):
    return study(*given, **keys).run().table[column][0]


def lives(unit, step=1, **more):
    return GDM(["ok", "failed"], [Weibull(60 / step, 2)], step=step, time_unit=unit, **more)


MEAN = 60 * special.gamma(1.5)


@pytest.mark.parametrize("own_step", [0.5, 1, 2])
@pytest.mark.parametrize(
    ("step", "years"), [("year", 1), ("6 Months", 0.5), ("2 years", 2), ("quarter", 0.25), ("half a year", 0.5)]
)
def test_the_yearly_cost_is_that_of_renewal_theory(own_step, step, years):
    expected = 100 / (MEAN + years / 2)
    assert cost(lives("year", own_step), step, column="equivalent_annual_cost") == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("dated", [False, True])
def test_a_model_of_every_second_year_in_a_yearly_study(dated, tmp_path):
    records = simulate(0, 300, window=50, every=2).drop(columns="repaired")
    times = pd.to_datetime(records.pop("time").astype(str) + "-06-01")
    records["when" if dated else "year"] = times if dated else times.dt.year
    Model.fit(records, time=records.columns[-1], states=STATES).save(tmp_path / "model.json")
    expected = 100 / (14 * special.gamma(4 / 3) + 9 * special.gamma(1.5) + 6 * special.gamma(1.4) + 1.5)
    assert cost(tmp_path / "model.json", "year") == pytest.approx(expected, rel=0.05)


def test_a_step_that_is_no_standard_unit_is_the_gap_between_records():
    with warnings.catch_warnings(action="error"):
        assert cost(lives("year", 2), "campaign") == pytest.approx(100 / (MEAN / 2 + 0.5), rel=1e-3)
        assert cost(lives("year", 0.1, usual_step=2), "step") == pytest.approx(100 / (MEAN / 2 + 0.5), rel=1e-3)
        assert cost(lives("year", 2), "season", steps_per_year=4) == pytest.approx(100 / (4 * MEAN + 0.5), rel=1e-3)


def test_units_that_cannot_be_converted_are_named():
    with pytest.raises(ModelError, match=r"is 1 year, .* 2 time units; fit the model with --time-unit"):
        study(lives(None, 2, usual_step=2), "year")
    with pytest.warns(UserWarning, match="is 1 week, .* 2 km, which is taken to be the same"):
        study(lives("km", 2), "week")
    assert cost(lives("km", 2), "week", {"time_per_step": 0.5}) == pytest.approx(100 / (2 * MEAN + 0.5), rel=1e-3)


def test_what_a_step_is_taken_for_is_said():
    with pytest.raises(ModelError, match="4 time units"):
        study(lives(None, 4, usual_step=4), "year")
    with pytest.warns(UserWarning, match="7 time units, which is taken to be the same"):
        study(lives(None, 7, usual_step=7), "week")
    with pytest.warns(UserWarning, match=r"\(biweekly\) is taken to be 1 year"):
        study(lives("year"), "biweekly")
    with pytest.raises(ModelError, match="would leave out"):
        study(lives("year"), "hour")


def test_a_step_that_is_long_beside_the_life_is_pointed_out():
    with pytest.warns(UserWarning, match=r"whole steps of the study \(year\) adds 10%"):
        study(lives("month"), "year")


def test_a_believed_model_is_converted_too():
    rules = {"inspect": {"look": 4}, "when_rul_below": {"steps": 30, "do": "renew"}}
    costs = [
        cost(
            lives("year"),
            "year",
            rules=rules | {"believes": {"model": lives("year", step)}},
            device={"look": {"cost": 1}},
        )
        for step in (1, 5)
    ]
    assert costs[1] == pytest.approx(costs[0])


def test_a_model_of_sensors_at_another_step_is_refused():
    model = Model.fit(sensor_records(0).rename(columns={"time": "day"}), "age", time="day")
    study(model, "day")
    with pytest.raises(ModelError, match=r'is 1 day, and one of the study \(week\) is 7 days; .*--step 7.*"1 day"'):
        study(model, "week")


def test_a_row_of_units_tells_the_unit_and_must_agree_with_the_model(virmalab):
    rows = "".join(f"{age:.1f}\n" for age in 900 * np.random.default_rng(0).weibull(2, 30))
    pd.Series(["age", "[h]", *rows.split()]).to_csv("ages.csv", index=False, header=False)
    assert "hours, median" in virmalab("lifetime", "ages.csv", "--time", "age")
    pd.Series(["unit,time,grade", ",[days],", "a,0,working", "a,3,working"]).str.split(",", expand=True).to_csv(
        "now.csv", index=False, header=False
    )
    assert "time is in days, and the model's in hours" in virmalab("predict", "model.json", "now.csv", status=2)


@pytest.mark.slow
def test_ontario_costs_the_same_at_either_step(data):
    options = {"unit": "bridge", "time": "year", "states": "90+,80-90,75-80,70-75,60-70,lt60"}
    with warnings.catch_warnings(action="ignore"):
        one, two = (
            cost(Model.fit(data("ontario_bci/ontario_bci.csv"), step=step, **options), "year") for step in (1, 2)
        )
    assert one == pytest.approx(two, rel=0.1)
