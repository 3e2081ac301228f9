"""Fits and predictions do not depend on the order of rows or columns, on names, on units or on being pickled."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest

from networks import GDM, Inspections, MultiModeGDM, Prognosis, fit_lifetimes
from tests.metamorphic.changes import assert_same, pickled, renamed_units, rescaled, shuffled_columns, shuffled_rows
from tests.oracles.records import STATES, sensor_records, simulate
from virmalab import Backtest, Model, Study
from virmalab.models.kinds import KINDS

GRADES, SENSORS = simulate(0, 40).drop(columns="repaired"), sensor_records(1)
CHANGES = ["rows", "columns", "names", "time", "sensor", "polars"]
OPTIONS = {"states": 3, "modes": 1, "components": 1, "temper": 1}
SIMULATED = ("jmls", "incubation")


def changed(table, change):
    """The table, each unit's old name, and the factor of its times."""
    if change == "names":
        return *renamed_units(table, "unit", 0), 1
    tables = {
        "rows": shuffled_rows(table, 0),
        "columns": shuffled_columns(table, 0),
        "time": rescaled(table, "time", 24, 5),
        "sensor": rescaled(table, "heat", 1.8, 32) if "heat" in table else table,
        "polars": pl.from_pandas(table),
    }
    return tables.get(change, table), {}, 24 if change == "time" else 1


def young(table):
    table = table.to_pandas() if isinstance(table, pl.DataFrame) else table
    return table[table.groupby("unit")["time"].rank() <= 12]


@cache
def predicted(kind, change):
    table, names, factor = changed(SENSORS if kind in KINDS else GRADES, change)
    if kind in KINDS:
        options = {name: value for name, value in OPTIONS.items() if name in KINDS[kind].options}
    else:
        options = {"states": STATES} | ({"modes": 2, "tolerance": 1e-9} if kind == "gdm-cstd" else {})
    with warnings.catch_warnings(action="ignore"):
        model = Model.fit(table, kind, **options)
        lives = (pickled(model) if change == "pickle" else model).predict(young(table))
    return lives.set_index("unit")["mean"].rename(names).rename(str) / factor


@pytest.mark.parametrize("change", [*CHANGES, "pickle"])
@pytest.mark.parametrize("kind", ["gdm", "gdm-cstd", *KINDS])
def test_a_fitted_model_predicts_the_same(kind, change):
    """A simulated life meets other random numbers when the units come in another order."""
    assert_same(predicted(kind, change), predicted(kind, None), rtol=0.05 if kind in SIMULATED else 1e-3)


@pytest.mark.parametrize("change", CHANGES)
def test_duration_models_in_python(change):
    def answers(table, names, factor):
        records = Inspections(table, STATES)
        result = pickled(GDM.fit(records))
        modal = MultiModeGDM(STATES, {"only": result.model.sojourn}, step=factor)
        return {
            "stays": result.stays["mean"] / factor,
            "lives": result.model.remaining_life(records).mean.rename(names) / factor,
            "states": modal.diagnose(records)["state"].rename(names),
            "prognosis": pickled(Prognosis(result.model)).update("worn", 9),
        }

    assert_same(answers(*changed(GRADES, change)), answers(GRADES, {}, 1), rtol=1e-4)


@pytest.mark.parametrize("law", ["weibull", "exponential", "gompertz", "gamma", "lognormal"])
@pytest.mark.parametrize("factor", [1e-4, 8766])
def test_lifetimes(law, factor):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"age": 1 + 9 * random.weibull(2, 50), "failed": random.random(50) < 0.7, "entry": 0.5})
    expected, other = fit_lifetimes(*map(table.get, table), law=law).law, shuffled_rows(table, 0)
    result = pickled(fit_lifetimes(other["age"] * factor, table["failed"], table["entry"] * factor, law=law))
    assert_same(result.in_steps(factor).probabilities(30), expected.probabilities(30), rtol=1e-4)


@pytest.mark.parametrize("change", CHANGES)
def test_a_backtest(change):
    def error(table, _, factor):
        return pickled(Backtest.run(table, "hmm", folds=3, states=3, temper=1)).metrics["crps"] / factor

    assert_same(error(*changed(SENSORS, change)), error(SENSORS, {}, 1), rtol=1e-3)


def test_a_study():
    def costs(parts, money=1):
        policy = {"on_failure": "renew", "at_age": {"steps": [4, 9], "do": "early"}}
        actions = {"renew": {"cost": 9 * money}, "early": {"cost": money}}
        study = pickled(Study(step="year", component=parts, action=actions, policy={"age": policy}))
        return pickled(study.run()).table.set_index("setting")["cost_rate"] / money

    def model(time, factor):
        return {
            "model": Model.fit(
                rescaled(GRADES, "time", factor).rename(columns={"time": time}), time=time, states=STATES
            )
        }

    chain = {"states": ["ok", "failed"], "transitions": [[0.9, 0.1], [0, 1]]}
    expected = costs({"a": model("year", 1), "b": chain})
    assert_same(costs({"z": chain, "y": model("month", 12)}, money=1000), expected, rtol=1e-6)


def test_complete_sojourn_times_go_by_the_names_of_their_states():
    stays = pd.DataFrame(np.random.default_rng(0).integers(1, 9, (40, 3)) * [1, 3, 9], columns=STATES[:3])
    one, other = (MultiModeGDM.from_sojourns(own, STATES, modes=1) for own in (stays, shuffled_columns(stays, 0)))
    assert_same(other.stay_chances(), one.stay_chances())
