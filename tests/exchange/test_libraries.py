import networkx as nx
import numpy as np
import pytest

from dbn_engine import DBN, ModelError, TooLargeError
from dbn_engine.exchange import from_networkx, from_pgmpy, to_networkx, to_pgmpy
from tests.exchange.samples import FILES, WET, assert_same_beliefs, beliefs, load, machine
from tests.small_networks import pump, wear


def test_pgmpy_answers_a_static_network(tmp_path):
    from pgmpy.inference import VariableElimination

    model = to_pgmpy(load(tmp_path, "net", FILES["net"]))
    assert model.check_model()
    found = VariableElimination(model).query(["rain"], {"grass": "wet", "hose": "low"})
    assert found.get_value(rain="yes") == pytest.approx(0.2 * 0.8 / (0.2 * 0.8 + 0.8 * 0.4))
    back = from_pgmpy(model)
    assert np.array_equal(back["grass"].law.to_array(), WET)
    assert back.description("rain").title == "Rain; 100% {sure}"


def test_pgmpy_filters_a_dynamic_network():
    from pgmpy.inference import DBNInference

    found = DBNInference(to_pgmpy(wear())).forward_inference([("H", 2)], {("Y", 0): "q", ("Y", 1): "a", ("Y", 2): "a"})
    assert found["H", 2].values[1] == pytest.approx(0.786390, abs=1e-6)


@pytest.mark.parametrize(("there", "back"), [(to_pgmpy, from_pgmpy), (to_networkx, from_networkx)])
def test_a_dynamic_network_comes_back(there, back):
    net = machine()
    other = there(net)
    assert there is to_networkx or other.check_model()
    again = back(other)
    assert_same_beliefs(beliefs(again, steps=5), beliefs(net, steps=5))
    assert (again.name, again.description("health")) == (net.name, net.description("health"))


def test_a_dynamic_network_declared_in_pgmpy():
    """The sensor's table is given once, and lists its parent's states in another order."""
    from pgmpy.factors.discrete import TabularCPD
    from pgmpy.models import DynamicBayesianNetwork

    first, later, seen, states = ("H", 0), ("H", 1), ("Y", 0), ["ok", "worn"]
    model = DynamicBayesianNetwork([(first, seen), (first, later)])
    model.add_cpds(
        TabularCPD(first, 2, [[0.5], [0.5]], state_names={first: states}),
        TabularCPD(seen, 2, [[0.3, 0.8], [0.7, 0.2]], [first], [2], {seen: ["q", "a"], first: states[::-1]}),
    )
    with pytest.raises(ModelError, match=r"\('H', 1\) has no table"):
        from_pgmpy(model)
    model.add_cpds(TabularCPD(later, 2, [[0.9, 0.2], [0.1, 0.8]], [first], [2], {first: states, later: states}))
    smoothed = beliefs(from_pgmpy(model), evidence={"Y": ["q", "a", "a"]})["H"][:, 1]
    assert smoothed == pytest.approx([0.598616, 0.775087, 0.786390], abs=1e-6)


def test_a_gaussian_of_pgmpy_is_refused_by_name():
    from pgmpy.factors.continuous import LinearGaussianCPD
    from pgmpy.models import LinearGaussianBayesianNetwork

    model = LinearGaussianBayesianNetwork([("heat", "wear")])
    model.add_cpds(LinearGaussianCPD("heat", [1], 4))
    with pytest.raises(ModelError, match="continuous or functional 'heat'"):
        from_pgmpy(model)


def test_any_network_gives_its_structure():
    net = pump()[0]
    with pytest.raises(ModelError, match="continuous 'heat'; utility 'loss'"):
        to_networkx(net)
    graph = to_networkx(net, tables=False)
    assert set(graph.predecessors(("health", 1))) == {("health", 0), ("left", 0)}
    assert [graph.nodes[name, 1]["kind"] for name in ("left", "heat", "loss")] == ["discrete", "continuous", "utility"]
    with pytest.raises(ModelError, match=r"'heat'.*needs a list of `states`"):
        from_networkx(graph)


def test_a_graph_made_by_hand():
    graph = nx.DiGraph([("hose", "grass"), ("rain", "grass")])
    nx.set_node_attributes(graph, {"rain": ["yes", "no"], "hose": range(3), "grass": ["wet", "dry"]}, "states")
    graph.nodes["grass"]["table"] = WET
    with pytest.raises(ModelError, match=r"'grass'.*need \(3, 2, 2\)"):
        from_networkx(graph)
    graph.nodes["grass"]["parents"] = ["rain", "hose"]
    assert beliefs(from_networkx(graph))["grass"][0, 0] == pytest.approx(WET[..., 0].mean())
    graph.remove_edge("rain", "grass")
    with pytest.raises(ModelError, match=r"'grass' has a table over .* but arcs from \['hose'\]"):
        from_networkx(graph)


def test_a_table_too_large_to_write_out():
    net = DBN()
    age = net.discrete("age", range(100_000))
    age.define((age.prev + 1) % 100_000, initial=0)
    with pytest.raises(TooLargeError, match="'age' adds its 10,000,000,000"):
        to_networkx(net)
