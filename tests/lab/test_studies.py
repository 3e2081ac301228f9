import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

from dbn_engine import FileError, ModelError, Weibull
from tests.oracles.one_component import horizon_totals
from virmalab import Action, Component, Policy, Study

STUDIES = Path(__file__).parent.parent / "studies"
FIGURES = ["cost_rate", "availability", "failure_rate"]


def one_policy(name, policy, **changes):
    keys = tomllib.loads((STUDIES / f"{name}.toml").read_text())
    return Study(**keys | {"policy": {policy: keys["policy"][policy]}} | changes)


def test_four_of_five():
    row = one_policy("four_of_five", "corrective").run().table.iloc[0]
    assert row[[*FIGURES, "total_cost"]].tolist() == pytest.approx(
        [105.992908, 0.972208561, 0.252254442, 4029.90362], rel=1e-6
    )
    assert row["equivalent_annual_cost"] == pytest.approx(4029.90362 * 0.01 / (1 - 0.99**50), rel=1e-6)


@pytest.mark.slow
def test_the_risk_based_policy_of_two_modes():
    table = one_policy("two_modes", "risk_based").run().table
    assert (table["inspect.ultrasound"][0], table["method"][0]) == (3, "simulated")
    assert table["when_risk_above.probability"][0] in (0.05, 0.1)
    assert abs(table["cost_rate"][0] - 4.21) < 3 * np.hypot(0.013, table["std_error"][0])
    assert (table["std_error"] <= 0.005 * table["cost_rate"]).all()
    assert table["clearly_dearer"].iloc[[0, -1]].tolist() == [False, True]


def test_the_predictive_policy_of_two_modes_against_simulation():
    rules = {"on_failure": "emergency", "inspect": {"ultrasound": 5}, "when_rul_below": {"steps": 6, "do": "planned"}}
    keys = tomllib.loads((STUDIES / "two_modes.toml").read_text()) | {"policy": {"predictive": rules}}
    exact, simulated = (Study(**keys, simulation={"always": always}).run().table.iloc[0] for always in (False, True))
    assert (exact["method"], simulated["method"]) == ("exact", "simulated")
    assert abs(exact["cost_rate"] - simulated["cost_rate"]) < 4 * simulated["std_error"]


@pytest.mark.parametrize(
    ("name", "policy", "setting", "figures"),
    [
        ("daily_inspection", "corrective", "", [0.512820513, 0.897435897, 0.0512820513]),
        ("daily_inspection", "repair_in_4", "", [0.433789954, 0.913242009, 0.0319634703]),
        ("daily_inspection", "repair_from_3", "", [0.446153846, 0.923076923, 0.0153846154]),
        ("overhaul_or_replace", "corrective", "", [1923.07692, 0.846153846, 0.153846154]),
        ("overhaul_or_replace", "condition_based", "overhaul", [1666.66667, 0.80952381, 0.0952380952]),
        ("age_and_block", "age", "= 6", [3.34150651, 0.960784176, 0.0392158241]),
        ("age_and_block", "block", "= 6", [3.45845024, 0.961979539, 0.0380204613]),
        ("shared_crew", "corrective", "", [58.4756781, 0.879131266, 0.261353623]),
        ("shared_crew", "age", "= 3", [43.5019268, 0.952377491, 0.166154052]),
        ("shared_crew", "grouped", "3; opportunity.from_age = 1", [36.0475414, 0.962405864, 0.155387074]),
        ("two_modes", "corrective", "", [9.72117069, 0.925221764, 0.018694559]),
        ("two_modes", "systematic", "= 55", [7.28937184, 0.943927909, 0.01149969]),
        (
            "two_modes",
            "condition_based",
            "10; when_diagnosed = worn: planned, damaged: planned",
            [4.97451598, 0.963272054, 0.00128417066],
        ),
    ],
)
def test_known_answers(name, policy, setting, figures):
    table = one_policy(name, policy).run().table
    best = table.iloc[0]
    assert best[FIGURES].tolist() == pytest.approx(figures, rel=1e-6)
    assert best["setting"].endswith(setting)
    assert (best["method"], best["std_error"], np.isnan(best["total_cost"])) == ("exact", 0, True)
    assert table["cost_rate"].is_monotonic_increasing


def random_study(seed):
    random = np.random.default_rng(seed)
    states = [f"s{number}" for number in range(random.integers(2, 5))]

    def laws(rows, size):
        return random.dirichlet(np.ones(size), rows).tolist()

    wear = {"transitions": [*laws(len(states) - 1, len(states)), np.eye(len(states))[-1].tolist()]}
    wear = wear if seed % 2 else {"sojourn": laws(len(states) - 1, 3)}
    devices = {name: {"cost": random.random()} for name in "de"}
    devices["e"]["confusion"] = laws(len(states), len(states))
    actions = {
        name: {"cost": 9 * random.random(), "to": str(random.choice(states[:-1]))}
        | {key: int(random.choice([0, 0, 1, 2, 3])) for key in ("delay", "duration")}
        for name in "abc"
    }
    inspect = {name: int(random.integers(1, 4)) for name in devices if random.random() < 0.7}
    rules = {state: str(random.choice(list(actions))) for state in states if inspect and random.random() < 0.6}
    return {
        "horizon": 14,
        "discount": 0.9,
        "system": {"down_cost": 5 * random.random()},
        "component": {"unit": {"states": states, "running_cost": {state: random.random() for state in states}, **wear}},
        "device": devices,
        "action": actions,
        "policy": {"only": {"on_failure": "a", "inspect": inspect, "when_diagnosed": rules}},
    }


@pytest.mark.parametrize("seed", range(80))
def test_random_studies_follow_the_steps_of_the_specification(seed):
    keys = random_study(seed)
    steps = np.array(list(horizon_totals(keys, keys["policy"]["only"])))
    row = Study(**keys).run().table.iloc[0]
    assert row[FIGURES].tolist() == pytest.approx(steps.mean(axis=0), rel=1e-10)
    assert row["total_cost"] == pytest.approx(steps[:, 0] @ 0.9 ** np.arange(14), rel=1e-10)


@pytest.mark.parametrize("seed", range(6))
def test_all_time_is_the_limit_of_a_long_horizon(seed):
    keys = random_study(seed)
    steps = np.array(list(horizon_totals(keys | {"horizon": 300}, keys["policy"]["only"])))
    row = Study(**keys | {"horizon": None}).run().table.iloc[0]
    assert row[FIGURES].tolist() == pytest.approx(steps[-60:].mean(axis=0), rel=1e-6)
    assert row["total_cost"] == pytest.approx(steps[:, 0] @ 0.9 ** np.arange(300), rel=1e-10)


def test_a_study_in_python_gives_the_renewal_reward_ratio():
    results = Study(
        component={"gearbox": Component(states=["working", "failed"], sojourn=[Weibull(12, 2)])},
        action={"replace": Action(cost=50, delay=2, duration=3)},
        policy={"corrective": Policy(on_failure="replace")},
    ).run()
    life = np.exp(-((np.arange(200) / 12) ** 2)).sum()
    assert results.table[FIGURES].iloc[0].tolist() == pytest.approx(np.array([50, life, 1]) / (life + 5))
    modules = {node.module for node in results.network().nodes.values()}
    assert modules == {"degradation", "diagnosis and maintenance", "evaluation"}
    with pytest.raises(ModelError, match="did you mean 'cost'"):
        Action(cots=1)


def test_the_report_shows_the_network_and_keeps_text_as_text(virmalab):
    text = (STUDIES / "overhaul_or_replace.toml").read_text().replace("Overhaul or replace", "<script>a & b")
    Path("study.toml").write_text(text)
    assert "order overhaul on a reading of major" in virmalab("study", "study.toml", "-o", "out/deep")
    report = Path("out/deep/report.html").read_text(encoding="utf-8")
    assert all(part in report for part in ("<svg", "check: reading", "1,667", "1,923", "&lt;script&gt;a &amp; b"))
    assert "<script>a" not in report


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("duration = 1", "duraton = 1", "action.overhaul.duraton: unknown key; did you mean 'duration'"),
        (
            "cost = 4000",
            "cost = { machin = 1 }",
            "action.overhaul.cost: 'machin' is no component; did you mean 'machine'",
        ),
        (
            "check = 1 }",
            "check = 1 }\nat_age = { step = 3 }",
            "condition_based.at_age.step: unknown key; did you mean 'steps'",
        ),
        ("check = 1", "check = { from = 3, to = 1 }", "inspect.check: a range is written like"),
        ("[device.check]", "[device.check]\nconfusion = [[1, 0], [0, 1]]", "device.check.confusion: needs 4 rows"),
        ("[device.check]", "[system]\nneeds = 2", "system.needs: there are only 1"),
        ("running_cost", "speed = { seasn = { wet = 2 } }\nrunning_cost", "speed: 'seasn' is no component or context"),
        ("title", "self", "self: unknown key"),
        ("title", "titel", "titel: unknown key; did you mean 'title'"),
        ("duration = 1", "duration = 1.5", "action.overhaul.duration: should be a valid integer"),
        ("cost = 4000", "cost = -1", "action.overhaul.cost: should be greater than or equal to 0"),
        ('to = "minor"', 'to = "minr"', "action.overhaul.to: 'minr' is no working state; did you mean 'minor'"),
        ("0.875", "0.8", "component.machine: transitions: the row for 'new' sums to 0.925"),
        ("[0.0, 0.0, 0.0, 1.0]", "[1.0, 0.0, 0.0, 0.0]", "only an action can end"),
        ("minor = 1000", "miner = 1000", "running_cost: 'miner' is no state"),
        ("check = 1", "chek = 1", "policy.condition_based.inspect: 'chek' is no device"),
        ("check = 1", "check = []", "inspect.check: a list of choices cannot be empty"),
        ("inspect = { check = 1 }", "", "no readings to act on"),
        ('on_failure = "replace"', "", "policy.corrective.on_failure: this key is needed"),
        ('"overhaul", "replace"', '"overhal"', "when_diagnosed.major: 'overhal' is no action"),
        ("[device.check]", "[device.check", "not valid TOML.*line"),
        ("title", "version = 9\ntitle", "version 9"),
    ],
)
def test_a_wrong_study_file(tmp_path, old, new, message):
    (tmp_path / "study.toml").write_text((STUDIES / "overhaul_or_replace.toml").read_text().replace(old, new, 1))
    with pytest.raises(FileError, match=f"study.toml: .*{message}"):
        Study.load(tmp_path / "study.toml")


def test_a_missing_model_file_is_named(virmalab):
    shutil.copy(STUDIES / "bridge_decks.toml", ".")
    assert "component.deck.model: deck.json: cannot be read" in virmalab("study", "bridge_decks.toml", status=2)
    assert [path.name for path in Path().iterdir()] == ["bridge_decks.toml"]
