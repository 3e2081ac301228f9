"""A study's recommendation under draws of the fitted parameters."""

from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dbn_engine import TooLargeError
from networks import simulate_cracks
from virmalab import Model, Study
from virmalab.study import contest, robustness, sweep
from virmalab.study.draws import draws_of, under_draw

pytestmark = pytest.mark.filterwarnings("ignore:.*counting its life in whole steps")
AGES = [2, 3, 4, 5, 6, 7, 8, 10, 12]
LIVES = pd.DataFrame({"time": [3.1, 4.6, 5.2, 6.4, 7.0, 7.7, 8.9, 10.3]})
STUDY = """
component.seal = { model = "seal.json", time_per_step = 1 }
action = { renew.cost = 1, repair.cost = 5 }
policy.by_age = { on_failure = "repair", at_age = { steps = [3, 5], do = "renew" } }
"""


@pytest.fixture(scope="module")
def model():
    return Model.fit_lifetimes(LIVES, step=0.25)


def study_of(model, **keys):
    """The rival renews by a cheaper action, but only early."""
    usual = {
        "component": {"seal": {"model": model, "time_per_step": 1}},
        "action": {"renew": {"cost": 1}, "swap": {"cost": 0.65}, "repair": {"cost": 3}},
        "policy": {
            "by_age": {"on_failure": "repair", "at_age": {"steps": AGES, "do": "renew"}},
            "early": {"on_failure": "repair", "at_age": {"steps": 2, "do": "swap"}},
        },
    }
    return Study(**usual | keys)


def laws_of(study, count):
    """In the study's steps."""
    return [draw.models["seal"].sojourn[0].stretched(0.25) for draw in islice(draws_of(study, ["seal"]), count)]


def closed_form(law):
    """The cost and the failure rate of each setting, by the renewal-reward theorem."""
    survival = np.exp(-((np.arange(13) / law.scale) ** law.shape))
    ages, prices = np.array([*AGES, 2]), np.array([1] * len(AGES) + [0.65])
    lengths = survival.cumsum()[ages - 1]
    return (prices * survival[ages] + 3 * (1 - survival[ages])) / lengths, (1 - survival[ages]) / lengths


@pytest.mark.parametrize(("limit", "count"), [(np.inf, 20), pytest.param(0.03, 20, marks=pytest.mark.slow)])
def test_age_replacement_agrees_with_the_closed_form_under_each_draw(model, limit, count):
    study = study_of(model, constraints={"max_failure_rate": limit})
    results = study.run()
    own = study.settings.index(results.settings[0])
    costs, risks = np.array([closed_form(law) for law in laws_of(study, count)]).transpose(1, 0, 2)
    allowed = np.where(risks <= limit, costs, np.inf)
    least, winners = allowed.min(axis=1), np.where((risks <= limit).any(axis=1), allowed.argmin(axis=1), -1)
    regrets = np.where(risks[:, own] <= limit, costs[:, own] - least, np.nan)
    found = results.robustness(count)
    assert found["cost"].tolist() == pytest.approx(costs[:, own])
    assert found["regret"].tolist() == pytest.approx(regrets, abs=1e-9, nan_ok=True)
    share = np.mean([place >= 0 and study.settings[place].policy == study.settings[own].policy for place in winners])
    expected = {
        "policy_share": share,
        "setting_share": np.mean(winners == own),
        "close_share": np.mean(regrets <= 0.01 * least),
        "feasible_share": np.mean(risks[:, own] <= limit),
        "regret": np.nanmean(regrets),
    }
    assert {name: found.attrs[name] for name in expected} == pytest.approx(expected)
    assert 0 < share < 1
    assert (expected["feasible_share"] < 1) == (limit < 1) == ("breaks the constraints" in found.attrs["summary"])
    ordered = np.sort(costs[:, own])
    assert ordered[0] < found.attrs["cost_low"] < ordered[1] < ordered[-2] < found.attrs["cost_high"] < ordered[-1]


def test_one_model_has_one_draw_and_another_its_own(model, tmp_path):
    model.save(path := tmp_path / "seal.json")
    other = Model.fit_lifetimes(2 * LIVES, step=0.25)
    study = study_of(model, component={"a": {"model": path}, "b": {"model": path}, "c": {"model": other}})
    draws = islice(draws_of(study, ["a", "b", "c"]), 100)
    shapes = np.array([[one.sojourn[0].shape for one in draw.models.values()] for draw in draws])
    assert (shapes[:, 0] == shapes[:, 1]).all()
    assert len(set(shapes[:, 0])) == 100
    assert abs(np.corrcoef(shapes.T)[0, 2]) < 0.35


@pytest.mark.parametrize(
    "rule",
    [
        {"when_rul_below": {"steps": 2, "do": "renew"}, "inspect": {"look": 1}},
        {"when_risk_above": {"probability": 0.15, "within": 1, "do": "renew"}},
    ],
)
def test_a_prognosis_does_not_know_the_draw(model, rule):
    keys = {"device": {"look": {}}, "simulation": {"precision": 0.02}}
    study = study_of(model, policy={"own": {"on_failure": "repair", **rule}}, **keys)
    found = study.run().robustness(2)
    for draw, cost in zip(draws_of(study, ["seal"]), found["cost"], strict=False):
        told = study_of(
            model,
            component={"seal": {"model": draw.models["seal"], "time_per_step": 1}},
            policy={"own": {"on_failure": "repair", "believes": {"model": model, "time_per_step": 1}, **rule}},
            **keys | {"simulation": under_draw(study, draw).simulation},
        )
        assert cost == pytest.approx(told.run().table["cost_rate"][0])


def test_draws_resume_and_one_that_cannot_be_solved_is_reported(model, tmp_path, monkeypatch):
    results = study_of(model).run(checkpoint=(path := tmp_path / "sweep.json"))
    first = results.robustness(2, checkpoint=path)

    def refuse(*_):
        raise TooLargeError("too large")

    monkeypatch.setattr(contest, "evaluate", refuse)
    monkeypatch.setattr(sweep, "evaluate", refuse)
    more = results.study.run(checkpoint=path).robustness(3, checkpoint=path)
    assert more["cost"][:2].tolist() == first["cost"].tolist()
    assert "Another 1 could not be solved" in more.attrs["summary"]
    assert "too few for a 90% range" in more.attrs["summary"]


@pytest.mark.slow
def test_several_processes_give_the_same_draws(model, monkeypatch):
    results = study_of(model).run()
    alone = results.robustness(4)
    monkeypatch.setattr(sweep, "_SECONDS_BEFORE_SHARING", 0)
    assert results.robustness(4, workers=2).equals(alone)


def test_the_command_checks_by_default_and_says_when_it_does_not(virmalab, model, monkeypatch):
    def run(folder, *flags):
        said = virmalab("study", "study.toml", "-o", folder, "--workers", 1, *flags)
        return said, Path(folder, "report.html").read_text(), Path(folder, "robustness.csv").exists()

    model.save("seal.json")
    Path("study.toml").write_text(STUDY)
    monkeypatch.setattr(robustness, "_USUAL_WORK", 1)
    said, report, _ = run("usual")
    assert all("under 20 draws" in text and "In 90% of draws it costs" in text for text in (said, report))
    assert len(pd.read_csv("usual/robustness.csv")) == 20
    said, report, has_table = run("none", "--draws", 0)
    assert ("draws" in said, "fitted model is off" in report, has_table) == (False, False, False)
    assert Path("none/results.csv").read_text() == Path("usual/results.csv").read_text()
    monkeypatch.setattr(robustness, "_MOST_WORK", 1)
    assert "Ask for it with --draws 20" in run("large")[0]
    replace(model, options={}).save("seal.json")
    said, report, has_table = run("old")
    assert all("the model of seal holds no errors" in text for text in (said, report))
    assert not has_table


def test_a_model_of_sensors_is_said_to_be_taken_as_known(model):
    sensors = Model.fit(simulate_cracks(6, seed=0).reset_index(), "age", columns="reading", step=10)
    keys = {"policy": {"wait": {"on_failure": "repair"}}, "simulation": {"precision": 0.2}, "horizon": 40}
    found = study_of(model, component={"plate": {"model": sensors, "time_per_step": 10}}, **keys).run().robustness()
    assert found.empty
    assert "not checked against the errors of the fit: the model of plate is one of sensors" in found.attrs["summary"]


def test_declared_wear_has_nothing_to_draw(model):
    results = study_of(model, component={"seal": {"states": ["ok", "failed"], "sojourn": [[0, 0.5, 0.5]]}}).run()
    assert results.robustness().attrs == {"draws": 0, "summary": ""}
    assert "no component has a fitted model" in results.robustness(5).attrs["summary"]
