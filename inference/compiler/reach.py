"""Evaluates CPDs on the rows that can occur, and finds the interface states that can be reached."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from dbn_engine import ModelError, TooLargeError
from dbn_engine.internal import CPD, Draw, Node, Rows, distinct, naming, require_memory, unfold
from inference.compiler.driven import log_driven
from inference.compiler.ordering import Move
from inference.compiler.slots import CERTAIN, Slots, log_products, without_certain
from inference.compiler.structure import Phase, Structure

BYTES_PER_ENTRY = 100
ADVICE = "ask for fewer variables at once, use longer steps or fewer states"
NOTHING = Rows({}, 1)
_LONG_SEARCH = 16
_MOST_JOINT_VALUES, _MEMORY_FOR_ALL = 2 * 10**5, 10**8


@dataclass(frozen=True)
class Outcomes:
    """Entry i: on row `source[i]` a variable takes `codes[i]`, with the product of `slots[i]` as its probability."""

    source: np.ndarray
    codes: np.ndarray
    slots: np.ndarray


@dataclass(frozen=True)
class Explorer:
    structure: Structure
    memory: int

    def outcomes(self, name: str, phase: Phase, rows: Rows, slots: Slots | None = None) -> Outcomes:
        """What a variable can be on each row. Without `slots`, the probabilities are not recorded."""
        return self.expand(name, self.draws(name, self.structure.cpd(name, phase), rows), len(rows.columns), slots)

    def draws(self, name: str, cpd: CPD, rows: Rows) -> list[Draw]:
        with naming(name):
            return list(cpd.list_draws(rows, np.arange(rows.count), self.structure.discrete[name]))

    def expand(self, name: str, draws: Sequence[Draw], columns: int, slots: Slots | None) -> Outcomes:
        count = entry_count(draws)
        self.require(count, columns, f"the step to {name!r}, with {count:,} entries,")
        source, codes, probabilities = [], [], []
        for draw in draws:
            owner, entry = unfold(draw.start, draw.stop)
            source.append(draw.rows[owner])
            codes.append(draw.codes[entry].astype(np.int32))
            probabilities.append(np.empty((len(entry), 0), np.int32) if slots is None else slots.of(draw, owner, entry))
        return Outcomes(np.concatenate(source), np.concatenate(codes), without_certain(np.concatenate(probabilities)))

    def log_probabilities(
        self, name: str, cpd: CPD, rows: Rows, outcomes: Outcomes, slots: Slots, inputs: Rows
    ) -> np.ndarray:
        """The log-probability of each of the outcomes on these rows, under one row of inputs."""
        logs = log_products(slots.logs({}), outcomes.slots)
        if name not in self.structure.driven:
            return logs
        with naming(name):
            return logs + log_driven(
                cpd, self.structure.discrete[name], rows.take(outcomes.source), outcomes.codes, inputs
            )

    def require(self, entries: int, columns: int, work: str) -> None:
        require_memory(entries * (BYTES_PER_ENTRY + 8 * columns), self.memory, work, ADVICE)

    def move(self, move: Move, phase: Phase, rows: Rows, slots: Slots | None = None) -> tuple[Outcomes, Rows]:
        """The entries of one move, and the row that each leads to."""
        if move.variable is None:
            every = np.arange(rows.count)
            return Outcomes(every, every, np.full((rows.count, 0), CERTAIN, np.int32)), rows.take(every, move.kept)
        outcomes, new = self.outcomes(move.variable, phase, rows, slots), Node(move.variable)
        columns = {node: outcomes.codes if node == new else rows.columns[node][outcomes.source] for node in move.kept}
        return outcomes, Rows(columns, len(outcomes.source))

    def merge(self, rows: Rows) -> tuple[Rows, np.ndarray]:
        """The distinct rows, and where each row went among them."""
        first, place = distinct(self.structure.keys(rows, list(rows.columns)))
        return rows.take(first), place

    def successors(self, moves: Sequence[Move], phase: Phase, rows: Rows) -> Rows:
        for move in moves:
            rows = self.merge(self.move(move, phase, rows)[1])[0]
        return rows

    def states(self, plans: Sequence[Sequence[Move]], interface: Sequence[str]) -> Rows:
        """Every joint value that the interface can have at some step, in key order."""
        nodes = [Node(name) for name in interface]
        frontier = self.successors(plans[Phase.FIRST], Phase.FIRST, NOTHING)
        seen = set(self.structure.keys(frontier, nodes).tolist())
        found = [frontier]
        while frontier.count:
            self.require(len(seen), len(nodes), f"an interface of more than {len(seen):,} reachable states")
            if len(found) == _LONG_SEARCH and (every := self._among_all(plans[Phase.LATER], stack(found, nodes))):
                return every
            reached = self.successors(plans[Phase.LATER], Phase.LATER, as_previous(frontier))
            keys = self.structure.keys(reached, nodes).tolist()
            frontier = reached.take(np.flatnonzero([key not in seen for key in keys]))
            seen.update(keys)
            found.append(frontier)
        return self.merge(stack(found, nodes))[0]

    def _among_all(self, moves: Sequence[Move], found: Rows) -> Rows | None:
        """Those that some states lead to, by one step from every joint value, where a clock would take a step a tick.

        None if there are too many, or a CPD fails on some of them, as it may on one that cannot be reached.
        """
        nodes = list(found.columns)
        sizes = [self.structure.size(node) for node in nodes]
        if prod(sizes) > _MOST_JOINT_VALUES:
            return None
        every = Rows(dict(zip(nodes, np.indices(sizes, np.int32).reshape(len(sizes), -1), strict=True)), prod(sizes))
        explorer, rows = Explorer(self.structure, min(self.memory, _MEMORY_FOR_ALL)), as_previous(every)
        sources, targets, first = [np.zeros(found.count, dtype=np.int64)], [1 + self.structure.keys(found, nodes)], 1
        try:
            for move in moves:
                outcomes, reached = explorer.move(move, Phase.LATER, rows)
                sources.append(first + outcomes.source)
                first += rows.count
                rows, place = self.merge(reached)
                targets.append(1 + self.structure.keys(reached, nodes) if move is moves[-1] else first + place)
        except (ModelError, TooLargeError):
            return None
        ends = np.concatenate(sources), np.concatenate(targets)
        order = breadth_first_order(
            csr_array((np.ones(len(ends[0])), ends), (first, first)), 0, return_predecessors=False
        )
        return every.take(np.sort(order[(order >= 1) & (order <= every.count)]) - 1)


def entry_count(draws: Sequence[Draw]) -> int:
    return sum(int((draw.stop - draw.start).sum()) for draw in draws)


def as_previous(rows: Rows) -> Rows:
    return Rows({Node(node.name, 1): column for node, column in rows.columns.items()}, rows.count)


def stack(parts: Sequence[Rows], nodes: Sequence[Node]) -> Rows:
    columns = {node: np.concatenate([np.empty(0, np.int32), *(part.columns[node] for part in parts)]) for node in nodes}
    return Rows(columns, sum(part.count for part in parts))
