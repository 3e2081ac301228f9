"""Chooses the order in which one slice's variables enter, and so when each can be summed out."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from math import log

import numpy as np

from dbn_engine.internal import Node
from inference.compiler.structure import Phase, Structure

Nodes = tuple[Node, ...]


@dataclass(frozen=True)
class Move:
    """Bring in one variable (or none), and sum out all but `kept`. Those `scopes` are then in view."""

    variable: str | None
    kept: tuple[Node, ...]
    scopes: tuple[int, ...]


def plan_moves(structure: Structure, phase: Phase, interface: Sequence[str], scopes: Sequence[Nodes]) -> list[Move]:
    """The cheapest of a few plans that lead from the previous interface to the next."""
    planner = _Planner(structure, phase, interface, scopes)
    orders = dict.fromkeys([planner.depth_first(planner.names), planner.from_sinks(), planner.greedy()])
    return min((planner.moves(order) for order in orders), key=planner.cost)


def depth_first(
    structure: Structure, phase: Phase, names: Iterable[str], known: Collection[str] = ()
) -> tuple[str, ...]:
    """Each of these in turn, just after those of its ancestors in the slice that are neither in yet nor known."""
    order: dict[str, None] = {}
    waiting = [name for name in names if name not in known][::-1]
    while waiting:
        parents = (node.name for node in structure.parents(waiting[-1], phase) if not node.lag)
        if absent := [parent for parent in parents if parent not in order and parent not in known]:
            waiting += absent[::-1]
        else:
            order[waiting.pop()] = None
    return tuple(order)


class _Planner:
    def __init__(self, structure: Structure, phase: Phase, interface: Sequence[str], scopes: Sequence[Nodes]) -> None:
        self.structure, self.phase, self.scopes = structure, phase, scopes
        self.final = tuple(Node(name) for name in interface)
        self.start = tuple(Node(name, 1) for name in interface) if phase is Phase.LATER else ()
        wanted = [*interface, *(node.name for scope in scopes for node in scope if not node.lag)]
        self.names = structure.in_order(self.depth_first(wanted))

    def _same_slice_parents(self, name: str) -> list[str]:
        return [node.name for node in self.structure.parents(name, self.phase) if not node.lag]

    def depth_first(self, names: Iterable[str]) -> tuple[str, ...]:
        return depth_first(self.structure, self.phase, names)

    def from_sinks(self) -> tuple[str, ...]:
        parents = {parent for name in self.names for parent in self._same_slice_parents(name)}
        return self.depth_first(name for name in self.names if name not in parents)

    def greedy(self) -> tuple[str, ...]:
        """Always the variable that leaves the narrowest frontier."""
        uses = Counter(node for name in self.names for node in self.structure.parents(name, self.phase))
        uses.update(self.final)
        order: dict[str, None] = {}

        def growth(name: str) -> float:
            freed = [node for node in self.structure.parents(name, self.phase) if uses[node] == 1]
            return self._width([Node(name)] if uses[Node(name)] else []) - self._width(freed)

        while len(order) < len(self.names):
            waiting = (name for name in self.names if name not in order)
            ready = (name for name in waiting if all(one in order for one in self._same_slice_parents(name)))
            chosen = min(ready, key=growth)
            uses.subtract(self.structure.parents(chosen, self.phase))
            order[chosen] = None
        return tuple(order)

    def moves(self, order: Sequence[str]) -> list[Move]:
        variables: list[str | None] = [*order, None]
        entered = dict.fromkeys(self.start, 0) | {Node(name): place for place, name in enumerate(order)}
        # A scope inside the interface waits for the end, where it costs nothing.
        final = set(self.final)
        seen_at = [len(order) if set(scope) <= final else max(entered[one] for one in scope) for scope in self.scopes]
        needed_until = self._needed_until(order, seen_at)
        moves = [
            Move(
                variable,
                tuple(node for node in entered if entered[node] <= place <= needed_until.get(node, -1)),
                tuple(number for number, at in enumerate(seen_at) if at == place),
            )
            for place, variable in enumerate(variables)
        ]
        if order and set(moves[-2].kept) == set(self.final):
            moves[-2:] = [Move(order[-1], self.final, moves[-2].scopes + moves[-1].scopes)]
        return moves

    def _needed_until(self, order: Sequence[str], seen_at: Sequence[int]) -> dict[Node, int]:
        """The last move after which each node must still be there."""
        needs = [(place - 1, self.structure.parents(name, self.phase)) for place, name in enumerate(order)]
        needs += [*zip(seen_at, self.scopes, strict=True), (len(order), self.final)]
        return {node: place for place, nodes in sorted(needs) for node in nodes}

    def cost(self, moves: Sequence[Move]) -> float:
        """The logarithm of a bound on the number of entries; a deterministic variable adds none."""
        rows, entries = self._width(self.start), []
        for move in moves:
            if move.variable is not None and self.structure.cpd(move.variable, self.phase).is_random:
                rows += self._width([Node(move.variable)])
            entries.append(rows)
            rows = min(rows, self._width(move.kept))
        return np.logaddexp.reduce(entries)

    def _width(self, nodes: Collection[Node]) -> float:
        return sum(log(self.structure.size(node)) for node in nodes)
