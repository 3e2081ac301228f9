"""Variable elimination on sparse potentials."""

from collections.abc import Collection, Hashable, Iterable, Sequence
from functools import reduce
from itertools import combinations
from math import log

import networkx as nx
import numpy as np

from dbn_engine import Potential
from dbn_engine.internal import DEFAULT_MEMORY


def eliminate(
    potentials: Iterable[Potential],
    keep: Collection[Hashable],
    *,
    maximise: bool = False,
    memory: int = DEFAULT_MEMORY,
) -> Potential:
    """Variable elimination: the product of some potentials, with all but some variables summed out.

    Parameters
    ----------
    potentials : iterable of Potential
        The factors.
    keep : collection
        The variables that stay.
    maximise : bool, default False
        Maximise over the others, in place of summing.
    memory : int, default 4 GB
        The most bytes that a piece of work may need.

    Returns
    -------
    Potential
        Over the kept variables, and not normalised.

    Examples
    --------
    >>> from dbn_engine import Potential
    >>> from inference import eliminate
    >>> leak = Potential.from_entries({"leak": 2}, [[0], [1]], [0.9, 0.1])
    >>> alarm = Potential.from_entries({"leak": 2, "alarm": 2}, [[0, 0], [1, 0], [1, 1]], [1, 0.2, 0.8])
    >>> eliminate([leak, alarm], ["alarm"]).values.round(2).tolist()
    [0.92, 0.08]
    """
    pool = list(potentials)
    order = elimination_order(pool, keep)
    rank = {variable: place for place, variable in enumerate(order)}
    buckets: list[list[Potential]] = [[] for _ in range(len(order) + 1)]

    def file(potential: Potential) -> None:
        buckets[min((rank[one] for one in potential.sizes if one in rank), default=len(order))].append(potential)

    for potential in pool:
        file(potential)
    for variable, bucket in zip(order, buckets, strict=False):
        joint = _product(bucket, memory)
        bucket.clear()
        file(joint.max_out([variable]) if maximise else joint.sum_out([variable]))
    return _product(buckets[-1], memory)


def _product(potentials: Sequence[Potential], memory: int) -> Potential:
    """The sparsest go first, since they rule out the most."""
    unit = Potential({}, np.empty((0, 1), dtype=np.int64), np.zeros(1))
    return reduce(lambda left, right: left.product(right, memory), sorted(potentials, key=_log_density), unit)


def _log_density(potential: Potential) -> float:
    return log(len(potential) + 0.5) - sum(map(log, potential.sizes.values()))


def elimination_order(potentials: Sequence[Potential], keep: Collection[Hashable]) -> list[Hashable]:
    """Greedily, the variable whose neighbours lack the least weight of links; then the smallest clique."""
    weights = {variable: log(size) for potential in potentials for variable, size in potential.sizes.items()}
    graph = nx.Graph()
    graph.add_nodes_from(weights)
    for potential in potentials:
        graph.add_edges_from(combinations(potential.sizes, 2))

    def cost(variable: Hashable) -> tuple[float, float]:
        absent = (pair for pair in combinations(graph[variable], 2) if not graph.has_edge(*pair))
        return sum(weights[one] + weights[other] for one, other in absent), sum(weights[one] for one in graph[variable])

    costs, order = {variable: cost(variable) for variable in weights if variable not in keep}, []
    while costs:
        order.append(min(costs, key=costs.__getitem__))
        neighbours = list(graph[order[-1]])
        graph.remove_node(order[-1])
        del costs[order[-1]]
        added = [pair for pair in combinations(neighbours, 2) if not graph.has_edge(*pair)]
        graph.add_edges_from(added)
        touched = {*neighbours, *(one for pair in added for one in nx.common_neighbors(graph, *pair))}
        costs.update({variable: cost(variable) for variable in touched if variable in costs})
    return order
