"""A study's component stands for a unit with given covariates."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dbn_engine import DBNError, ModelError
from networks import fit_lifetimes
from virmalab import Component, Model, Study

UNIT = {"material": "cast iron", "length": 120}
STUDY = """
simulation.draws = 0
action.replace.cost = 100
policy.wait.on_failure = "replace"
[component.pipe]
model = "pipe.json"
"""


@pytest.fixture(scope="module")
def table():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"material": random.choice(["cast iron", "pvc"], 200), "length": random.uniform(20, 160, 200)})
    speeds = np.where(table["material"] == "pvc", 1, 2) * np.exp(table["length"] / 200)
    return table.assign(time=30 * random.weibull(4, 200) / speeds)


@pytest.fixture(scope="module")
def model(table):
    return Model.fit_lifetimes(table, covariates="material,length", plain=True, step=0.25)


def study_of(model, **keys):
    component = {"model": model, "time_per_step": 0.5, **keys}
    return Study(component={"pipe": component}, action={"a": {"cost": 100}}, policy={"wait": {"on_failure": "a"}})


def by_renewal_theory(table, unit):
    law = fit_lifetimes(table["time"], covariates=table[list(unit)], plain=True).law_for(unit)
    return 100 / np.exp(-((0.5 * np.arange(1000) / law.scale) ** law.shape)).sum()


def test_the_cost_and_its_sensitivity_are_those_of_the_units_own_life(model, table):
    study = study_of(model, covariates=UNIT)
    again = Study(component=study.component, action=study.action, policy=study.policy)
    for one in (study, again):
        assert one.run().table["cost_rate"][0] == pytest.approx(by_renewal_theory(table, UNIT))
    varied = study.run().sensitivity().loc["component.pipe.covariates.length", ["lower", "higher"]]
    assert varied.tolist() == pytest.approx([by_renewal_theory(table, UNIT | {"length": one}) for one in (96, 144)])
    assert f"component.pipe.covariates.length (60 to {table['length'].max():g})" in study.run().sensitivity(0.5).index


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (UNIT | {"lenght": 3}, r"component.pipe.covariates: 'lenght' is no covariate.*length"),
        ({"material": "pvc"}, "also needs length"),
        (UNIT | {"length": "long"}, "covariates.length: should be a number, not 'long'"),
        (UNIT | {"length": [1, 2]}, "covariates.length: should be one number"),
        (UNIT | {"length": np.inf}, "finite"),
        ("pvc", "should be a table"),
    ],
)
def test_wrong_covariates_are_refused(model, covariates, message):
    with pytest.raises(ModelError, match=message):
        study_of(model, covariates=covariates)


def test_covariates_need_a_model_that_has_them(table):
    with pytest.raises(ModelError, match="fitted with none"):
        study_of(Model.fit_lifetimes(table), covariates=UNIT)
    with pytest.raises(ModelError, match="covariates go with a model file"):
        Component(states=["ok", "failed"], sojourn=[[0, 1]], covariates=UNIT)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", "stands for the average unit"),
        ('covariates = { material = "clay", length = 100 }', "is unlike those of the fit, so it counts as an average"),
        ('covariates = { material = "pvc", length = 400 }', "length of 400 is unlike those of the fit"),
        ('covariates = { material = "", length = 100 }', "material is not known"),
    ],
)
def test_the_output_and_the_assumptions_say_what_was_assumed(virmalab, model, line, words):
    model.save("pipe.json")
    Path("study.toml").write_text(STUDY + line)
    assert words in virmalab("study", "study.toml")
    assert words in Path("report.html").read_text().partition("<h2>Assumptions")[2]


def test_a_start_from_records_brings_the_last_known_covariates(model, tmp_path):
    rows = "unit,time,grade,material,length\na,2,working,,120\na,0,working,cast iron,50\nb,3,working,pvc,30\n"
    (path := tmp_path / "records.csv").write_text(rows)
    start = {"records": path, "unit": "a"}
    assert study_of(model, start=start).component["pipe"].covariates == UNIT
    assert study_of(model, start=start, covariates={"length": 70}).component["pipe"].covariates == UNIT | {"length": 70}
    path.write_text(rows.replace("120", "long"))
    with pytest.raises(DBNError, match="line 2: length 'long' is not a number"):
        study_of(model, start=start)
    path.write_text("unit,time,grade\na,0,working\n")
    with pytest.warns(UserWarning, match="average unit"):
        study_of(model, start=start)


@pytest.mark.slow
def test_a_model_of_grades_takes_covariates_and_gives_draws(tmp_path):
    random = np.random.default_rng(0)
    units = pd.DataFrame({"site": ["dry", "wet"] * 40, "built": random.integers(0, 4, 80)}).rename_axis("unit")
    ends = (np.where(units["site"] == "wet", 3, 6)[:, None] * random.weibull(3, (80, 2))).cumsum(axis=1)
    records = units.reset_index().merge(pd.DataFrame({"age": range(1, 12)}), how="cross")
    records["grade"] = np.array(["good", "worn", "failed"])[
        (records[["age"]].to_numpy() >= ends[records["unit"]]).sum(1)
    ]
    records.assign(time=records["built"] + records["age"]).to_csv(path := tmp_path / "records.csv", index=False)
    model = Model.fit(path, states=["good", "worn", "failed"], covariates="site", installed="built")
    started = study_of(model, time_per_step=1, start={"records": path, "unit": "1"}).component["pipe"]
    assert started.covariates.items() <= {"site": "wet", "installed": units["built"][1]}.items()
    for site, scale in {"wet": 3, "dry": 6}.items():
        results = study_of(model, time_per_step=1, covariates={"site": site}).run()
        cost = 100 / (2 * scale * 0.893 + 0.5)
        assert results.table["cost_rate"][0] == pytest.approx(cost, rel=0.12)
    found = results.robustness(20).attrs
    assert 0.8 * cost < found["cost_low"] < results.table["cost_rate"][0] < found["cost_high"] < 1.2 * cost
