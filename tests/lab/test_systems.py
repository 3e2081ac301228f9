import random as plain_random
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dbn_engine import ModelError, Weibull
from inference import Engine
from inference.simulation.paths import Paths
from networks import MultiModeGDM
from tests.oracles.plain_study import one_path
from tests.oracles.random_networks import random_case
from tests.seeds import seeds
from virmalab import Model, Study
from virmalab.records.grade_format import GradeFormat

STATES = ["good", "worn", "failed"]
COSTS = ("inspection", "preventive", "corrective", "setup", "running", "downtime")
COLUMNS = {kind: f"{kind}_cost_rate" for kind in COSTS} | {
    name: f"{name}_rate" for name in ("failure", "action", "false_alarm")
}
COLUMNS["available"] = "availability"


def random_system(seed):
    random = np.random.default_rng(seed)

    def laws(rows, size):
        return random.dirichlet(np.full(size, 2.0), rows).tolist()

    def maybe(chance, **keys):
        return keys if random.random() < chance else {}

    def choice(*options):
        return options[random.integers(len(options))]

    def stays():
        modes = [
            {"name": name, "weight": weight, "sojourn": laws(2, size)}
            for name, weight, size in (("f", 0.4, 2), ("s", 0.6, 4))
        ]
        return choice({"sojourn": laws(2, 3)}, {"mode": modes})

    def component(other):
        wear = choice(stays(), stays(), {"transitions": [laws(1, 3)[0], [0, *laws(1, 2)[0]], [0, 0, 1]]})
        speed = maybe(0.25, **{other: {"worn": 1.5, "failed": choice(0, 2)}}) | maybe(
            0.3, season={"wet": choice(0.5, 1.3)}
        )
        options = maybe(0.3, failure="hidden") | maybe(0.3, start={"state": choice("good", "worn"), "age": 2})
        return {"states": STATES, "running_cost": {"worn": 1.0, "failed": 0.5}, "speed": speed, **wear, **options}

    def rules():
        own = maybe(0.4, when_diagnosed={choice(*STATES[1:]): choice(*"xyz")}) | maybe(
            0.3, at_age={"steps": 3, "do": choice(*"xy")}
        )
        own |= maybe(0.2, every={"steps": 4, "do": choice(*"xyz")}) | maybe(
            0.3, opportunity={"from_age": choice(0, 2), "do": choice(*"xy")}
        )
        risk = {"probability": random.uniform(0.2, 0.8), "within": choice(1, 2), "do": "y"}
        return own | choice(
            {},
            {},
            {"when_rul_below": {"steps": choice(1, 2), "do": "y"}, "believes": stays()},
            {"when_risk_above": risk},
        )

    def action(**keys):
        timing = {"delay": choice(0, 0, 1), "duration": {"a": choice(0, 1, 2), "b": choice(0, 2)}}
        return {"cost": {"a": 3.0, "b": 7.0}, "success": choice(1.0, 1.0, 0.7), **timing, **keys}

    noise = [(0.7 * np.eye(3) + 0.3 * np.array(laws(3, 3))).tolist() for _ in range(2)]
    inspect = {"eye": choice(1, 2, 3)} | maybe(0.3, probe=2)
    return {
        "horizon": 10,
        "system": {"needs": choice(1, 2), "down_cost": 4.0, "setup_cost": 2.0} | maybe(0.4, crew=1),
        "context": {"season": {"states": ["dry", "wet"]} | choice({"cycle": [2, 1]}, {"transitions": laws(2, 2)})},
        "component": {"a": component("b") | maybe(0.2, count=2), "b": component("a")},
        "device": {
            "eye": {
                "cost": 0.5,
                "confusion": choice(noise[0], {"season": dict(zip(["dry", "wet"], noise, strict=True))}),
            },
            "probe": {"cost": 0.2},
        },
        "action": {"x": action(), "y": action(**maybe(0.4, to="worn")), "z": action(minimal=True)},
        "policy": {
            "only": {"on_failure": choice(*"xxz"), "inspect": inspect, "component": {"a": rules(), "b": rules()}}
        },
        "simulation": {"precision": 0.003},
    }


@pytest.mark.parametrize("seed", seeds(40, quick=10))
def test_random_systems_agree_with_a_plain_simulator(seed):
    """Each figure lies within five standard errors, and what 1,000 paths may never see is allowed for."""
    keys, random, count = random_system(seed), plain_random.Random(seed), 1000
    paths = pd.DataFrame([one_path(keys, random) for _ in range(count)], columns=list(COLUMNS)).fillna(0.0)
    is_small = "count" not in keys["component"]["a"] and "when_rul_below" not in str(
        keys["policy"]["only"]["component"]["b"]
    )
    for always in (True, False)[: 1 + is_small]:
        row = Study(**keys | {"simulation": keys["simulation"] | {"always": always}}).run().table.iloc[0]
        errors = (row[list(COLUMNS.values())].to_numpy(float) - paths.mean()).abs()
        assert (errors <= 5 * paths.sem() + 5 / count).all(), f"{row['method']}\n{errors / paths.sem()}"


@pytest.mark.parametrize("seed", range(40))
def test_the_compiled_simulation_follows_any_network(seed):
    """Within Hoeffding's bound at the 1e-9 level."""
    case, count = random_case(seed), 20_000
    paths, exact = Paths(case.network, count, {}), Engine(case.network).predict({}, 4)
    paths.begin(np.random.SeedSequence(seed).generate_state(count, np.uint64))
    for step in range(4):
        assert abs(paths.forward()[0].mean() - exact["worth"][step]) < 7 * 0.0232
        for name in case.order:
            shares = np.bincount(paths.codes(name), minlength=len(case.labels[name])) / count
            assert np.abs(shares - exact[name].loc[step]).max() < 0.0232


def fleet(wear, count, rules=(), **keys):
    return Study(
        component={"unit": {"states": ["ok", "failed"], "count": count, **wear}},
        action={"replace": {"cost": 10, "duration": 1}, "service": {"cost": 2, "duration": 1}},
        policy={"only": {"on_failure": "replace", **dict(rules)}},
        **keys,
    )


FLIP = {"transitions": [[0.9, 0.1], [0, 1]]}


def test_copies_combine_as_a_binomial():
    results = fleet(FLIP, 300, system={"needs": 270, "setup_cost": 3}).run()
    row = results.table.iloc[0]
    assert (row["availability"], row["method"]) == (pytest.approx(stats.binom.sf(269, 300, 10 / 11)), "exact")
    assert row["cost_rate"] == pytest.approx(3000 / 11 + 3 * (1 - (10 / 11) ** 300))
    assert results.reliability()[1] == pytest.approx(0.9**300, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("wear", "rules"), [({"sojourn": [[0, 0, 1]]}, {}), (FLIP, {"every": {"steps": 3, "do": "service"}})]
)
def test_independent_components_that_keep_step_are_down_together(wear, rules):
    """The whole network of both is the oracle for their combination."""
    results = fleet(wear, 2, rules, system={"setup_cost": 3, "down_cost": 5}, discount=0.9).run()
    engine, row = Engine(results.network()), results.table.iloc[0]
    whole, totals = engine.long_run(), engine.total_utility(discount=0.9)
    assert (row["availability"], row["setup_cost_rate"]) == pytest.approx((whole["available"], whole["setup cost"]))
    assert row["total_cost"] == pytest.approx(totals[totals.index.str.endswith("cost")].sum())


@pytest.mark.parametrize("always", [False, True])
def test_curves_reliability_and_the_time_to_first_failure(always):
    results, tolerance = fleet(FLIP, 2, simulation={"always": always}).run(), 0.1 if always else 1e-9
    assert results.curves(3)["actions"].tolist() == pytest.approx([0, 0.2, 0.18], abs=tolerance / 3)
    assert results.reliability()[:3].tolist() == pytest.approx([1, 0.81, 0.81**2], rel=tolerance)
    assert results.reliability().attrs["mean"] == pytest.approx(1 / 0.19, rel=tolerance)


def test_each_devices_share_of_detections():
    row = (
        Study(
            component={"unit": {"states": STATES, "transitions": [[0.9, 0.1, 0], [0, 1, 0], [0, 0, 1]]}},
            device={"eye": {"confusion": [[1, 0, 0], [0.7, 0.3, 0], [0, 0, 1]]}, "probe": {}},
            action={"replace": {}},
            policy={
                "only": {
                    "on_failure": "replace",
                    "inspect": {"eye": 1, "probe": 1},
                    "when_diagnosed": {"worn": "replace"},
                }
            },
        )
        .run()
        .table.iloc[0]
    )
    assert (row["detection_share.eye"], row["detection_share.probe"]) == pytest.approx((0.3, 0.7))


def test_a_component_that_starts_from_its_records(tmp_path):
    """Its first failure must follow the model's own remaining-life law, which uses the countdown network."""
    modes = {1: [Weibull(4, 2), Weibull(3, 3)], 2: [Weibull(9, 3), Weibull(7, 3)]}
    confusion = [[0.9, 0.1, 0], [0.2, 0.8, 0], [0, 0, 1]]
    wear = MultiModeGDM(STATES, modes, switching=[[0.9, 0.1], [0.3, 0.7]], confusion=confusion, new_share=0.4)
    Model(wear, GradeFormat("unit", "time", "grade", None, ("good", "worn"), ("failed",), (), 1)).save(
        tmp_path / "model.json"
    )
    Path(tmp_path, "records.csv").write_text("unit,time,grade\nP1,3,good\nP1,5,worn\nP1,8,worn\nP2,1,worn\n")
    text = '[component.pump]\nmodel = "model.json"\nstart = { records = "records.csv", unit = "P1" }\n'
    Path(tmp_path, "study.toml").write_text(text + '[action.replace]\n[policy.only]\non_failure = "replace"\n')
    expected = Model.load(tmp_path / "model.json").predict(tmp_path / "records.csv")["mean"][0]
    assert Study.load(tmp_path / "study.toml").run().reliability().attrs["mean"] == pytest.approx(expected, rel=1e-8)


def test_a_predictive_policy_with_sampled_sojourns_both_ways():
    rule = {"steps": 2, "do": "service", "guess": "sampled"}
    keys = {
        "component": {"unit": {"states": ["new", *STATES], "sojourn": [[0.2, 0.3, 0.5], [0.4, 0.1, 0.5], [0.3, 0.7]]}},
        "device": {"eye": {"confusion": 0.8 * np.eye(4) + 0.05}},
        "action": {"replace": {"cost": 10, "duration": 1}, "service": {"cost": 2, "delay": 1}},
        "policy": {"only": {"on_failure": "replace", "inspect": {"eye": 2}, "when_rul_below": rule}},
    }
    exact, simulated = (Study(**keys, simulation={"always": always}).run().table.iloc[0] for always in (False, True))
    assert abs(exact["cost_rate"] - simulated["cost_rate"]) < 4 * simulated["std_error"]


@pytest.mark.parametrize(
    "changes",
    [
        {"context": {"season": {"states": ["idle", "busy"], "cycle": [700, 100]}}, "speed": {"season": {"idle": 0}}},
        {"wear": {"sojourn": [Weibull(100, 20)]}, "rules": {"at_age": {"steps": 45, "do": "service"}}},
        {"wear": {"sojourn": [[0] * 299 + [1]]}},
    ],
)
@pytest.mark.filterwarnings("ignore:no failure came")
def test_a_simulated_long_run_covers_every_phase(changes):
    wear = changes.get("wear", FLIP) | {"speed": changes.get("speed", {})}
    studies = (
        fleet(wear, 1, changes.get("rules", {}), context=changes.get("context", {}), simulation={"always": one})
        for one in (False, True)
    )
    exact, simulated = (study.run().table.iloc[0] for study in studies)
    # Where every path is alike the standard error is 0, and only failures too rare to be met are left.
    assert simulated["cost_rate"] == pytest.approx(exact["cost_rate"], rel=1e-6, abs=4 * simulated["std_error"])
    assert simulated["std_error"] <= 0.005 * simulated["cost_rate"]


def test_a_failure_too_rare_to_simulate_is_not_taken_for_none():
    keys = {"horizon": 50, "constraints": {"max_failure_rate": 1e-12}, "simulation": {"always": True}}
    with pytest.warns(UserWarning, match="no failure came"):
        results = fleet({"transitions": [[1 - 1e-10, 1e-10], [0, 1]]}, 1, **keys).run()
    assert not results.table["feasible"][0]


def test_twenty_copies_that_speed_each_other_are_simulated():
    row = fleet(FLIP | {"speed": {"unit": {"failed": 1.1}}}, 20, simulation={"always": True}).run().table.iloc[0]
    assert 1.05 * 20 / 11 < row["failure_rate"] < 1.5 * 20 / 11


def test_a_discount_too_near_1_to_sum_is_refused():
    with pytest.raises(ModelError, match="give a horizon"):
        fleet(FLIP, 2, discount=1 - 1e-9).run()


def test_a_long_queue_for_the_crew_gives_the_machine_repair_chain():
    """Twenty machines and two crews. The number down is a small Markov chain, written here by hand."""
    count, crew, chance = 20, 2, 0.08
    moves = np.zeros((count + 1, count + 1))
    for down in range(count + 1):
        left = max(down - crew, 0)
        moves[down, left : left + count - down + 1] = stats.binom(count - down, chance).pmf(range(count - down + 1))
    shares = np.linalg.matrix_power(moves, 2000)[0]
    row = (
        Study(
            system={"crew": crew},
            simulation={"always": True, "precision": 0.002},
            component={
                "machine": {"states": ["up", "down"], "transitions": [[1 - chance, chance], [0, 1]], "count": count}
            },
            action={"repair": {"cost": 1, "duration": 1}},
            policy={"corrective": {"on_failure": "repair"}},
        )
        .run()
        .table.iloc[0]
    )
    assert row["cost_rate"] == pytest.approx(shares @ np.minimum(range(count + 1), crew), abs=4 * row["std_error"])
