"""One independent part of a network as one transition matrix, for questions about all time."""

import numpy as np
from scipy import sparse

from dbn_engine.internal import Node, Rows, distinct, require_memory
from inference.compiler.program import Request
from inference.compiler.reach import ADVICE, stack
from inference.compiler.structure import Phase
from inference.context import Context
from inference.evidence.fleet import Fleet
from inference.results.marginals import Reads
from inference.results.scope_marginals import gather_marginals
from inference.solvers.stepwise.mass import Mass
from inference.solvers.stepwise.stepper import Stepper
from inference.solvers.stepwise.walk import Walk

_STATES_AT_ONCE = 30_000
_BYTES_PER_STATE, _BYTES_PER_ENTRY = 600, 100


class _Tracer(Stepper):
    """Keeps every path apart, and knows from which row each came."""

    origins: np.ndarray

    def merge(self, mass: Mass) -> Mass:
        return mass

    def take(self, mass: Mass, index: np.ndarray, log_factors: np.ndarray | float = 0.0) -> Mass:
        self.origins = self.origins[index]
        return mass.take(index, log_factors)


class FlatChain:
    """The whole step as one matrix, whose states are numbered in the order in which a search finds them."""

    stage_count = 1

    def __init__(self, context: Context, request: Request) -> None:
        self.context, self.request, self.tracer = context, request, _Tracer(context.compiler.explorer)
        node_sets = [[scope.nodes_in(context.structure, phase) for scope in request.reads] for phase in Phase]
        interface = context.compiler.plan(node_sets, [name for group in request.carried for name in group])[0]
        self.plans, self.nodes = context.compiler.plan([[], []], interface)[1], [Node(name) for name in interface]
        self._numbers: dict[object, int] = {}
        self._found: list[Rows] = []
        first, blocks, entries = self._step(Rows({}, 1), Phase.FIRST), [], 0
        searched: list[Rows] = []
        while self._found:
            count = max(1, int(np.searchsorted(np.cumsum([rows.count for rows in self._found]), _STATES_AT_ONCE)))
            searched.append(stack(self._found[:count], self.nodes))
            del self._found[:count]
            blocks.append(self._step(searched[-1], Phase.LATER))
            entries += blocks[-1].nnz
            needed = len(self._numbers) * _BYTES_PER_STATE + entries * _BYTES_PER_ENTRY
            work = f"a chain of more than {len(self._numbers):,} states"
            require_memory(needed, context.resources.memory, work, ADVICE)
        self.state_count, self._numbers = len(self._numbers), {}
        for block in (first, *blocks):
            block.resize((block.shape[0], self.state_count))
        self.graph, self.start = sparse.vstack(blocks, format="csr"), first.toarray()[0]
        self.graph.eliminate_zeros()
        self.states = stack(searched, self.nodes)

    def _step(self, rows: Rows, phase: Phase) -> sparse.csr_array:
        """The matrix from these rows to the states known so far, among which are those that they lead to."""
        self.tracer.origins, mass = np.arange(rows.count), _as_mass(rows, np.zeros(rows.count))
        for move in self.plans[phase]:
            mass = (mass if move.variable is None else self.tracer.enter(mass, move.variable, phase)).keep(move.kept)
        reached, known = mass.rows(self.nodes), len(self._numbers)
        keys = self.context.structure.keys(reached, self.nodes)
        first, place = distinct(keys)
        numbers = np.array([self._numbers.setdefault(key, len(self._numbers)) for key in keys[first].tolist()])
        new = first[numbers >= known]
        self._found += [reached.take(new[low : low + _STATES_AT_ONCE]) for low in range(0, len(new), _STATES_AT_ONCE)]
        shape = rows.count, len(self._numbers)
        return sparse.csr_array((np.exp(mass.logs), (self.tracer.origins, numbers[place])), shape)

    def read(self, shares: np.ndarray) -> Reads:
        explorer, held = self.context.compiler.explorer, np.flatnonzero(shares)
        walk = Walk(self.context, Stepper(explorer), self.request, Fleet.blank(1), smooth=False)
        for number, rows in enumerate(np.array_split(held, -(-len(held) // _STATES_AT_ONCE))):
            walk.step(_as_mass(self.states.take(rows), np.log(shares[rows])), Phase.LATER, set(), number)
        reads = {scope: gather_marginals(explorer, scope, list(own.values())) for scope, own in walk.marginals.items()}
        return {scope: (grouping, parts.sum(axis=0, keepdims=True)) for scope, (grouping, parts) in reads.items()}


def _as_mass(rows: Rows, logs: np.ndarray) -> Mass:
    return Mass(rows.columns, {}, logs, True).with_constants_found().as_previous()
