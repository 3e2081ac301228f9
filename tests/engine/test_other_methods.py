"""Groups, simulation, and the choice among methods."""

import numpy as np
import pytest

from dbn_engine import DBN, EvidenceError, ImpossibleEvidenceError, ModelError, Table, TooLargeError, minimum
from inference import Engine, GroupedEngine
from tests.oracles.random_networks import random_case, random_evidence
from tests.small_networks import failing, pump, wear


def three_chains(arcs, seed=0):
    """Each of a, b and c depends on its own past, and on that of the variables listed for it."""
    net, random = DBN(), np.random.default_rng(seed)
    parts = {name: net.discrete(name, range(3)) for name in "abc"}
    for name, part in parts.items():
        parents = [parts[other].prev for other in name + arcs.get(name, "")]
        part.define(Table(parents, random.dirichlet([0.3] * 3, [3] * len(parents))), initial=random.dirichlet([1] * 3))
    net.discrete("seen", range(2)).define(Table([parts["b"]], random.dirichlet([1, 1], 3)))
    return net


EVIDENCE = {"seen": [0, 1, None, 1, 0], "c": [None, 2, None, [0.2, 0.5, 1], None]}


def test_independent_groups_are_exact():
    net, targets = three_chains({"a": "b", "b": "a"}), ["a", "c", ("b", "c"), ("a.prev", "seen")]
    exact, grouped = (
        engine.filter(EVIDENCE, targets) for engine in (Engine(net), GroupedEngine(net, [["a", "b"], ["c"]]))
    )
    assert (grouped.method, grouped.log_likelihood) == ("exact", pytest.approx(exact.log_likelihood))
    for target in targets:
        np.testing.assert_allclose(grouped[target], exact[target], atol=1e-12)


@pytest.mark.parametrize("groups", [["ab", "bc"], ["a", "b", "c"], ["bc", "a"]])
def test_groups_equal_a_dense_filter_that_is_projected_at_each_step(groups):
    net = three_chains({"a": "b", "b": "ac", "c": "b"})
    table = {name: net[name].law.to_array() for name in ("a", "b", "c", "seen")}
    grouped = GroupedEngine(net, [list(group) for group in groups]).filter({"seen": [0, 1, 1, 0]}, ["a", "b", "c"])
    joint = np.einsum("a,b,c->abc", *(net[name].initial.to_array() for name in "abc"))
    for step, reading in enumerate([0, 1, 1, 0]):
        joint = joint * table["seen"][:, reading, None]
        joint /= joint.sum()
        for name in "abc":
            np.testing.assert_allclose(grouped[name].loc[step], np.einsum(f"abc->{name}", joint), atol=1e-12)
        joint_of_groups = np.einsum(
            ",".join(groups) + "->abc", *(np.einsum(f"abc->{group}", joint) for group in groups)
        )
        joint = joint_of_groups / joint.sum(axis=(0, 2))[:, None] if groups == ["ab", "bc"] else joint_of_groups
        joint = np.einsum("abc,abx,bacy,cbz->xyz", joint, table["a"], table["b"], table["c"])
    assert grouped.method == "approximate (grouped interface)"


def test_groups_never_build_the_whole_interface():
    net = DBN()
    parts = [net.discrete(f"part {number}", range(10)) for number in range(30)]
    for number, part in enumerate(parts):
        part.define(Table([part.prev, parts[max(number - 1, 0)].prev][: 1 + bool(number)]), initial=Table([]))
    engine = GroupedEngine(net, [parts[number : number + 2] for number in range(29)], memory=10**7)
    assert engine.predict({}, 2, ["part 29"])["part 29"].iloc[1, 0] == pytest.approx(0.1)


def test_an_interface_variable_in_no_group():
    with pytest.raises(ModelError, match=r"'c'.*must be in a group"):
        GroupedEngine(three_chains({}), [["a", "b"]])


@pytest.mark.parametrize("make", [lambda net: Engine(net, method="stepwise"), lambda net: GroupedEngine(net, [["H"]])])
def test_impossible_evidence(make):
    with pytest.raises(ImpossibleEvidenceError, match=r"step 2.*'H'"):
        make(failing()).filter({"H": ["ok", "failed", "ok"]})


def test_stepwise_keeps_a_branch_that_underflows():
    net = DBN()
    state = net.discrete("H", [0, 1])
    state.define(state.prev, initial=[0.5, 0.5])
    belief = Engine(net, method="stepwise").smooth({"H": [[1, 1e-200]] * 3 + [[1e-200, 1]] * 3})
    np.testing.assert_allclose(belief["H"], 0.5)


def test_simulated_errors_are_as_large_as_their_standard_errors_say():
    """With ten runs, an error over its standard error follows Student's law with 9 degrees: 1.13 root mean square."""
    scores = []
    for seed in range(120):
        case = random_case(seed)
        evidence = random_evidence(case, seed)
        exact, simulated = (
            Engine(case.network, method=method, samples=20_000, seed=seed).smooth(evidence, case.order)
            for method in ("exact", "simulation")
        )
        assert simulated.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.2)
        for name in case.order:
            is_common = exact[name].to_numpy() * (1 - exact[name].to_numpy()) > 0.02
            scores += list(((simulated[name] - exact[name]) / simulated.std_error(name)).to_numpy()[is_common])
    assert len(scores) > 300
    assert 0.9 < np.sqrt(np.mean(np.square(scores))) < 1.4


def test_a_simulation_follows_its_seed_and_says_what_it_is():
    first, second = (Engine(pump()[0], method="simulation", samples=500, seed=1).predict({}, 30) for _ in range(2))
    assert (first.method, first["loss"].equals(second["loss"])) == ("simulated", True)
    assert first.std_error("loss").iloc[-1] > 0 == Engine(wear()).filter({}).std_error("H").to_numpy().max()
    with pytest.raises(EvidenceError, match="needs more samples"):
        Engine(failing(1e-9), method="simulation", samples=100).filter({"H": [None, None, "failed", "ok"]})


def walkers(count):
    """Counters that can reach very many joint values in time, but few in the first steps."""
    net = DBN()
    shock = net.discrete("shock", [0, 1])
    shock.define([0.5, 0.5])
    for number in range(count):
        wear, step = net.discrete(f"wear {number}", range(50)), net.discrete(f"step {number}", [0, 1])
        step.define(Table([shock], [[0.9, 0.1], [0.3, 0.7]]))
        wear.define(minimum(wear.prev + step, 49), initial=0)
    net.utility("total", sum(net[f"wear {number}"] for number in range(count)))
    return net


def test_the_default_takes_the_best_method_that_fits():
    assert Engine(walkers(1), memory=10**7).predict({}, 4, ["total"]).algorithm == "compiled"
    engine = Engine(walkers(5), memory=10**7, samples=5000)
    soon = engine.predict({}, 4, ["total"])
    assert (soon.method, soon.algorithm, soon["total"][3]) == ("exact", "stepwise", pytest.approx(5 * 3 * 0.4))
    with pytest.warns(UserWarning, match="simulated, because .* needs about"):
        late = engine.predict({}, 30, ["total"])
    assert late.method == "simulated"
    assert abs(late["total"][29] - 5 * 29 * 0.4) < 5 * late.std_error("total")[29]
    with pytest.raises(TooLargeError):
        Engine(walkers(5), method="exact", memory=10**7).predict({}, 30, ["total"])
