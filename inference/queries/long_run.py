"""The long-run law, and sums of utilities over time."""

from collections.abc import Callable, Iterable
from functools import partial, reduce

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from dbn_engine import EvidenceError
from inference.compiler.probes import Probe, Worth
from inference.compiler.program import Filled, Request
from inference.compiler.structure import Phase
from inference.context import Context
from inference.evidence.fleet import Fleet
from inference.evidence.timeline import Timeline
from inference.queries.beliefs import Tallies, tally
from inference.queries.markov import Transient, reachable, step_graph
from inference.results import EXACT
from inference.solver import Wanted

Occupancy = Callable[[sparse.csr_array, np.ndarray, int], np.ndarray]
"""From a step graph, its law at step 0 and its number of states: the share of time spent in each state."""


def long_run(context: Context, probes: Iterable[Probe]) -> Tallies:
    return _average_step(context, tuple(dict.fromkeys(probes)), partial(_limit, context.resources.memory))


def total_utility(context: Context, horizon: int | None, discount: float) -> pd.Series:
    if not 0 < discount <= 1 or (horizon is None and discount == 1):
        raise EvidenceError("a total needs a horizon, or a discount above 0 and below 1")
    probes = tuple(map(Worth, context.structure.utilities))
    fleet = Fleet(Timeline.of_steps([horizon or 1]), {})
    totals = _worths(tally(context, fleet, probes, smooth=False), probes) @ discount ** np.arange(horizon or 1.0)
    if horizon is None:
        later = _average_step(context, probes, partial(_discounted, context.resources.memory, discount))
        totals += _worths(later, probes)[:, 0] * discount / (1 - discount)
    result = pd.Series(totals, list(context.structure.utilities), name="total", dtype=float)
    result.attrs["method"] = EXACT
    return result


def _worths(tallies: Tallies, probes: tuple[Worth, ...]) -> np.ndarray:
    worths = [tallies.reads[probe][1] @ tallies.reads[probe][0].meaning for probe in probes]
    return np.array(worths).reshape(len(probes), tallies.fleet.timeline.size)


def _average_step(context: Context, probes: tuple[Probe, ...], occupancy: Occupancy) -> Tallies:
    """The reads of one later step, from a mixture of the interface's laws at all steps."""
    request, fleet = Request(reads=probes), Fleet(Timeline.of_steps([1]), {})
    starts = {filled.program.interface: _log_mixture(filled, occupancy) for filled in context.compiler.compile(request)}
    return Tallies.of(fleet, context.solve(request, fleet, Wanted(), starts))


def _log_mixture(filled: Filled, occupancy: Occupancy) -> np.ndarray:
    graph, states = step_graph(filled.matrices(Phase.LATER)), filled.program.states.count
    start = np.zeros(graph.shape[0])
    start[:states] = reduce(lambda law, stage: law @ stage, filled.matrices(Phase.FIRST), np.ones(1))
    shares = occupancy(graph, start, states)
    with np.errstate(divide="ignore"):
        return np.log(shares / shares.sum())


def _discounted(memory: int, discount: float, graph: sparse.csr_array, start: np.ndarray, states: int) -> np.ndarray:
    going_on = np.where(np.arange(len(start)) < states, discount, 1.0)
    shrunk = (sparse.diags_array(going_on) @ graph).tocsr()
    return Transient(shrunk, reachable(graph, start > 0), memory, 1 - going_on).visits(start)[:states]


def _limit(memory: int, graph: sparse.csr_array, start: np.ndarray, states: int) -> np.ndarray:
    """The limit of the time average: each closed class's stationary law, times the chance of ending in it."""
    count, classes = csgraph.connected_components(graph, connection="strong")
    sources, targets = graph.nonzero()
    is_closed = np.ones(count, dtype=bool)
    is_closed[classes[sources[classes[sources] != classes[targets]]]] = False
    reached = reachable(graph, start > 0)
    recurrent = is_closed[classes] & reached
    shares = _stationary(graph, classes, recurrent, memory)[:states]
    totals = np.bincount(classes[:states], shares, count)
    if np.count_nonzero(totals) == 1:
        return shares
    arrivals = start + Transient(graph, reached & ~recurrent, memory).visits(start) @ graph
    weights = np.bincount(classes, arrivals * recurrent, count)
    return shares * np.divide(weights, totals, out=np.zeros(count), where=totals > 0)[classes[:states]]


def _stationary(graph: sparse.csr_array, classes: np.ndarray, recurrent: np.ndarray, memory: int) -> np.ndarray:
    """Within each class, the visits to each row between two visits to its busiest one."""
    rows = np.flatnonzero(recurrent)
    rows = rows[np.argsort(-(recurrent @ graph)[rows], kind="stable")]
    anchors = np.zeros(len(classes), dtype=bool)
    anchors[rows[np.unique(classes[rows], return_index=True)[1]]] = True
    return anchors + Transient(graph, recurrent & ~anchors, memory).visits(anchors @ graph)
