"""Networks as networkx graphs."""

import networkx as nx

from dbn_engine.errors import ModelError
from dbn_engine.exchange.conversion import texts_of, to_plain
from dbn_engine.exchange.graphs import read_graph
from dbn_engine.network import DBN
from dbn_engine.variables import Continuous, Discrete


def to_networkx(network: DBN, *, tables: bool = True) -> nx.DiGraph:
    """A network as a directed graph.

    Parameters
    ----------
    network : DBN
        With `tables`, it must be discrete and have no utility.
    tables : bool, default True
        False gives the structure alone, of any network.

    Returns
    -------
    DiGraph
        Its nodes are the names, or (name, 0) and (name, 1) if the network is dynamic. Each has its `kind`, `states`,
        `parents` and `table`.

    Examples
    --------
    >>> from dbn_engine.exchange import to_networkx
    >>> from dbn_engine import DBN, Table
    >>> net = DBN()
    >>> health = net.discrete("health", ["ok", "worn"])
    >>> health.define(Table([health.prev], [[0.9, 0.1], [0, 1]]), initial="ok")
    >>> list(to_networkx(net).edges)
    [(('health', 0), ('health', 1))]
    """
    network.validate()
    plain = to_plain(network) if tables else None
    is_dynamic = any(node.initial is not node.law for node in network.nodes.values())
    graph = nx.DiGraph(name=network.name)
    for step in range(1 + is_dynamic):
        for name, node in network.nodes.items():
            cpd = node.law if step else node.initial
            assert cpd is not None
            parents = [(one.name, step - one.lag) if is_dynamic else one.name for one in cpd.references]
            kind = {Discrete: "discrete", Continuous: "continuous"}.get(type(node), "utility")
            given: dict[str, object] = {"kind": kind, "parents": parents, **texts_of(network, name)}
            if isinstance(node, Discrete):
                given["states"] = list(node.labels)
            if plain is not None:
                given["table"] = (plain.cpds[name] if step else plain.first(name)).table.copy()
            graph.add_nodes_from([((name, step) if is_dynamic else name, given)])
    graph.add_edges_from([(parent, child) for child, parents in graph.nodes(data="parents") for parent in parents])
    return graph


def from_networkx(graph: nx.DiGraph) -> DBN:
    """The network of a graph like those of `to_networkx`.

    Parameters
    ----------
    graph : DiGraph
        Each node needs its `states`. One with no `table` gets a uniform one, to be learned.

    Returns
    -------
    DBN
        The network.
    """
    if not isinstance(graph, nx.DiGraph):
        raise ModelError(f"from_networkx takes a DiGraph, not a {type(graph).__name__}")
    return read_graph(graph, uniform=True)
