"""Studies whose components wear by a model of sensors: simulated, and replayed over records."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dbn_engine import ModelError, Weibull
from networks import AgeOnly, GammaProcess
from virmalab import Model, Study

ACTIONS = {"replace": {"cost": 10}, "repair": {"cost": 100}}
GAMMA = GammaProcess([2.0], [0.5], threshold=10, horizon=60)


def table_of(component, rules, **keys):
    keys = {"device": {"gauge": {"cost": 1}}, "action": ACTIONS, "simulation": {"precision": 0.01}} | keys
    return Study(component={"part": component}, policy={"own": {"on_failure": "repair", **rules}}, **keys).run().table


def plain_cost_rate(interval, fires, steps=400_000):
    """One long path of the gamma process, written from the page on a step."""
    random, level, cost = np.random.default_rng(1), 0.0, 0
    for step, increment in enumerate(random.gamma(2.0, 0.5, steps).tolist()):
        is_read = step > 0 and step % interval == 0
        cost += is_read
        if level >= 10 or (is_read and fires(level)):
            cost, level = cost + (100 if level >= 10 else 10), 0.0
        level += increment
    return cost / steps


@pytest.mark.parametrize(("interval", "level"), [(1, 8.0), (3, 6.0)])
@pytest.mark.slow
def test_a_level_rule_matches_a_plain_simulator(interval, level):
    rules = {"inspect": {"gauge": interval}, "when_level_above": {"level": level, "do": "replace"}}
    row = table_of({"model": GAMMA}, rules, simulation={"precision": 0.01, "max_lives": 50_000}).iloc[0]
    assert row["method"] == "simulated"
    assert row["cost_rate"] == pytest.approx(
        plain_cost_rate(interval, lambda one: one >= level), abs=4 * row["std_error"]
    )


@pytest.mark.filterwarnings("ignore:a simulation stopped")
def test_a_risk_rule_matches_the_level_at_which_the_risk_is_that_high():
    level = 10 - stats.gamma(2.0, scale=0.5).isf(0.05)
    rules = {"inspect": {"gauge": 1}, "when_risk_above": {"probability": 0.05, "within": 1, "do": "replace"}}
    row = table_of({"model": GAMMA}, rules).iloc[0]
    assert row["cost_rate"] == pytest.approx(plain_cost_rate(1, lambda one: one >= level), abs=4 * row["std_error"])


def test_a_law_of_age_gives_the_exact_study_of_the_same_law():
    """The expected life falls with the age, so a rule on it is a rule on age. Repairs take time, and orders wait."""
    law = Weibull(scale=12, shape=3)
    ages = np.arange(1, 60)
    left = [(law.probabilities(59)[age:] @ ages[:-age]) / law.probabilities(59)[age:].sum() for age in ages[:20]]
    age = 1 + int(np.argmax(np.array(left) <= 5))
    keys = {"action": {"replace": {"cost": 10, "delay": 1}, "repair": {"cost": 100, "duration": 2}}}
    keys |= {"system": {"down_cost": 7}, "simulation": {"precision": 0.01, "max_lives": 50_000}}
    by_life = {"inspect": {"gauge": 1}, "when_rul_below": {"steps": 5, "do": "replace"}}
    by_age = {"inspect": {"gauge": 1}, "at_age": {"steps": age, "do": "replace"}}
    row = table_of({"model": AgeOnly(law, horizon=60)}, by_life, **keys).iloc[0]
    exact = table_of({"states": ["working", "failed"], "sojourn": [law]}, by_age, **keys).iloc[0]
    assert exact["method"] == "exact"
    assert row["cost_rate"] == pytest.approx(exact["cost_rate"], abs=4 * row["std_error"])
    assert row["failure_rate"] == pytest.approx(exact["failure_rate"], abs=4 * row["failure_rate_std_error"])


def test_decide_every_holds_back_a_rule_on_grades():
    wear = {"states": ["working", "failed"], "sojourn": [[0] * 9 + [1]]}
    row = table_of(wear, {"decide_every": 4, "at_age": {"steps": 5, "do": "replace"}}).iloc[0]
    assert (row["method"], row["cost_rate"]) == ("exact", pytest.approx(10 / 8))


def test_a_life_past_the_horizon_is_not_cut_in_silence():
    with pytest.warns(UserWarning, match="outlasts its model's horizon of 8 steps"):
        table_of({"model": GammaProcess([2.0], [0.5], threshold=10, horizon=8)}, {})


@pytest.fixture
def lives(tmp_path):
    """Ten units that reach 10, and two that are still running."""
    random = np.random.default_rng(0)
    paths = [np.append(0, random.gamma(2.0, 0.5, 40).cumsum()).round(3) for _ in range(12)]
    paths = [path[: np.argmax(path >= 10) + 1] for path in paths[:10]] + [path[:5] for path in paths[10:]]
    table = pd.concat({unit: pd.Series(path, name="wear") for unit, path in enumerate(paths)}, names=["unit", "time"])
    table.to_csv(tmp_path / "lives.csv")
    Model.fit(tmp_path / "lives.csv", "gamma", threshold=10).save(tmp_path / "wear.json")
    return paths


def by_hand(paths, stop):
    """`stop` gives the age of a preventive replacement, if any. Inspections come at even ages."""
    cost = time = 0
    for path in paths:
        age = min(stop(path), len(path) - 1)
        cost, time = cost + age // 2 + (100 if path[age] >= 10 else 10), time + age
    return cost / time


def test_replay_equals_a_count_by_hand(lives, tmp_path):
    rules = {"inspect": {"gauge": 2}, "when_level_above": {"level": 8.5, "do": "replace"}}
    row = table_of({"model": tmp_path / "wear.json"}, rules, replay={"records": tmp_path / "lives.csv"}).iloc[0]
    own = by_hand(lives, lambda path: next((age for age in range(2, len(path), 2) if path[age] >= 8.5), 99))
    best = by_hand(lives, lambda path: (len(path) - 2) // 2 * 2 if path[-1] >= 10 else 99)
    assert row["failure_rate"] > 0
    assert (row["method"], row["cost_rate"]) == ("replayed", pytest.approx(own))
    assert (row["foresight_cost_rate"], row["above_foresight"]) == pytest.approx((best, own / best - 1))
    assert row["above_foresight_low"] < row["above_foresight"] < row["above_foresight_high"]


def test_replay_predicts_each_life_with_a_model_that_never_saw_it(lives, tmp_path):
    rules = {"inspect": {"gauge": 1}, "when_rul_below": {"steps": 3, "do": "replace"}}
    replay = {"records": tmp_path / "lives.csv", "folds": 10}
    own = table_of({"model": tmp_path / "wear.json"}, rules, replay=replay)
    pd.read_csv(tmp_path / "lives.csv").query("unit < 4").to_csv(tmp_path / "few.csv", index=False)
    other = table_of({"model": Model.fit(tmp_path / "few.csv", "gamma", threshold=10)}, rules, replay=replay)
    assert own["preventive_cost_rate"][0] > 0
    assert own.equals(other)


def test_the_command_reports_the_cost_above_foresight(lives, virmalab):
    Path("study.toml").write_text(
        """
        replay = { records = "lives.csv", folds = 3 }
        component.part.model = "wear.json"
        device.gauge.cost = 1
        action = { replace = { cost = 10 }, repair = { cost = 100 } }
        [policy.risk]
        on_failure = "repair"
        inspect = { gauge = 1 }
        decide_every = 2
        when_risk_above = { probability = [0.02, 0.5], within = 2, do = "replace" }
        """
    )
    said = virmalab("study", "study.toml", "-o", "out")
    assert all(words in said for words in ("decide every 2 steps", "passes 2%", "above perfect foresight (95%"))
    assert "a replay has no curves" in virmalab("study", "study.toml", "--curves", 5, status=2)


@pytest.mark.parametrize(
    ("component", "rules", "keys", "message"),
    [
        ({"model": GAMMA}, {"when_level_above": {"level": 1, "do": "replace"}}, {}, "add inspect"),
        ({"model": GAMMA}, {"inspect": {"gauge": 1}, "when_diagnosed": {"failed": "repair"}}, {}, "model of grades"),
        ({"model": GAMMA, "start": {"age": 3}}, {}, {}, "no start and no speed"),
        ({"model": GAMMA}, {}, {"action": {"repair": {"minimal": True}}}, "cannot be minimal"),
        ({"model": GAMMA}, {}, {"replay": {"records": "lives.csv"}}, "a file fitted to sensors"),
        (
            {"states": ["working", "failed"], "sojourn": [[1]]},
            {"inspect": {"gauge": 1}, "when_level_below": {"level": 1, "do": "replace"}},
            {},
            "model of sensors",
        ),
    ],
)
def test_what_does_not_fit_is_refused(component, rules, keys, message):
    with pytest.raises(ModelError, match=message):
        table_of(component, rules, **keys)
