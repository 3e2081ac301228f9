import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dbn_engine import EvidenceError
from networks import fit_lifetimes
from virmalab import Model, Study

STUDIES = Path(__file__).parent.parent / "studies"


def age_study(**changes):
    keys = tomllib.loads((STUDIES / "age_and_block.toml").read_text())
    keys["policy"] = {"age": {"on_failure": "unplanned", "at_age": {"steps": {"from": 2, "to": 12}, "do": "planned"}}}
    return Study(**keys | changes)


def test_a_range_the_pareto_front_and_constraints():
    table = age_study().run().table
    assert sorted(table["at_age.steps"]) == list(range(2, 13))
    assert sorted(table.loc[table["pareto"], "at_age.steps"]) == [2, 3, 4, 5, 6]
    limited = age_study(constraints={"max_failure_rate": 0.03}).run().table
    assert limited["at_age.steps"][0] == table[table["failure_rate"] <= 0.03]["at_age.steps"].iloc[0] == 4


def test_no_feasible_setting_is_a_plain_answer(tmp_path):
    results = age_study(constraints={"min_availability": 0.999}).run()
    results.save(tmp_path)
    assert results.recommendation.startswith("No setting meets the constraints")


def test_the_sensitivity_and_curves_files(virmalab):
    virmalab("study", STUDIES / "overhaul_or_replace.toml", "--sensitivity", "--curves", 5)
    table = pd.read_csv("sensitivity.csv", index_col="factor")
    assert table.loc["action.replace.cost", "higher"] == pytest.approx(5000 / 3 + 1200 * 2 / 21)
    assert pd.read_csv("curves.csv")["reliability"][:2].tolist() == [1, 0.9375]
    assert sorted(path.name for path in Path().iterdir()) == [
        "curves.csv",
        "report.html",
        "results.csv",
        "sensitivity.csv",
    ]


def test_a_device_with_no_errors_left_is_a_perfect_one():
    keys = tomllib.loads((STUDIES / "overhaul_or_replace.toml").read_text())
    results = Study(**keys | {"device": {"check": {"confusion": 0.8 * np.eye(4) + 0.05}}}).run()
    assert results.sensitivity(1.0).loc["device.check.errors", "lower"] == pytest.approx(5000 / 3)


def test_common_random_numbers_tell_close_settings_apart_and_equal_ones_not():
    rules = {"on_failure": "unplanned", "at_age": {"steps": 6, "do": "planned"}}
    policies = {"a": rules, "b": rules, "c": rules | {"on_failure": "dearer"}}
    actions = {"planned": {"cost": 10}, "unplanned": {"cost": 50}, "dearer": {"cost": 50.01}}
    study = age_study(simulation={"always": True}, policy=policies, action=actions)
    results = study.run()
    assert results.table["clearly_dearer"].tolist() == [False, False, True]
    assert np.ptp(results.table["cost_rate"]) < results.table["std_error"][0] / 10
    assert "cannot be told apart from b" in results.recommendation
    assert results.table.equals(study.run().table)


def test_units_still_running_count():
    law = fit_lifetimes([2, 4, 6, 8] + [10] * 96, [1] * 4 + [0] * 96).law
    assert (law.shape, law.scale) == (pytest.approx(1.242, abs=5e-4), pytest.approx(131.1, abs=0.05))
    assert not fit_lifetimes([5, 5, 5]).converged
    with pytest.raises(EvidenceError, match="no unit failed"):
        fit_lifetimes([1, 2], 0)


@pytest.mark.parametrize(("law", "peer"), [("gamma", stats.gamma), ("lognormal", stats.lognorm)])
def test_censored_fits_equal_scipys(law, peer):
    ages = peer.rvs(1.5, scale=2000, size=300, random_state=0)
    shape, _, scale = peer.fit(stats.CensoredData.right_censored(ages.clip(max=4000), ages > 4000), floc=0)
    found = fit_lifetimes(ages.clip(max=4000), ages <= 4000, law=law).law
    assert list(vars(found).values()) == pytest.approx([scale, shape], rel=1e-3)


@pytest.mark.parametrize(("failure_cost", "published"), [(900, 20.92), (500, 25.55), (100, 41.61)])
@pytest.mark.slow
def test_the_best_ages_of_circuit_breakers(virmalab, data, failure_cost, published):
    options = ("--law", "gompertz", "--event", "event", "--entry", "entry", "--step", 0.1)
    assert "Gompertz(level=0.003908, rate=0.0758)" in virmalab("lifetime", data("relife/circuit_breaker.csv"), *options)
    steps = {"from": round(10 * published) - 2, "to": round(10 * published) + 2}
    results = Study(
        discount=np.exp(-0.004),
        component={"breaker": {"model": Model.load("model.json")}},
        action={"planned": {"cost": 10}, "unplanned": {"cost": failure_cost}},
        policy={"age": {"on_failure": "unplanned", "at_age": {"steps": steps, "do": "planned"}}},
    ).run()
    assert results.table["at_age.steps"][0] / 10 == pytest.approx(published, abs=0.1)
