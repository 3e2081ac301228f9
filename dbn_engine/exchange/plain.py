"""What all the other tools understand: discrete variables with full tables."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from math import prod

import networkx as nx
import numpy as np

from dbn_engine.errors import ModelError, suggest
from dbn_engine.files import limits
from dbn_engine.files.limits import check_limit
from dbn_engine.labels import Label, Labels
from dbn_engine.network import naming
from dbn_engine.probabilities import SUM_TOLERANCE, without_noise
from dbn_engine.rows import Node

TEXTS = ("title", "meaning", "role", "module")
ROUNDING = 0.02
"""How far from 1 a row may sum because its numbers were rounded."""


@dataclass(frozen=True, eq=False)
class Conditional:
    """A table with an axis for each parent, then the child's."""

    parents: tuple[Node, ...]
    table: np.ndarray

    @property
    def rows(self) -> np.ndarray:
        return self.table.reshape(-1, self.table.shape[-1])

    @property
    def looks_back(self) -> bool:
        return any(parent.lag for parent in self.parents)

    def same_as(self, other: Conditional) -> bool:
        return self.parents == other.parents and np.array_equal(self.table, other.table)

    def copies(self, name: str) -> bool:
        """Whether it only repeats that variable's previous value."""
        return self.parents == (Node(name, 1),) and np.count_nonzero(self.table) == (self.table.diagonal() == 1).sum()


@dataclass
class Plain:
    """A network. A variable is in `initials` only where step 0 has a CPD of its own."""

    name: str
    labels: dict[str, tuple[Label, ...]] = field(default_factory=dict)
    cpds: dict[str, Conditional] = field(default_factory=dict)
    initials: dict[str, Conditional] = field(default_factory=dict)
    texts: dict[str, dict[str, str]] = field(default_factory=dict)
    state_count: int = 0
    probability_count: int = 0

    def add(self, name: str, labels: Sequence[object], **texts: str | None) -> None:
        _check_lengths([name])
        if name in self.labels:
            raise ModelError(f"the variable {name!r} is declared twice")
        self.state_count += len(labels)
        check_limit(len(self.labels) + 1, limits.MOST_NODES, "nodes")
        check_limit(self.state_count, limits.MOST_STATES, "states")
        _check_lengths(labels)
        with naming(name):
            self.labels[name] = Labels(labels).values
        self.texts[name] = {key: text for key, text in texts.items() if text}

    def reserve(self, name: str, parents: Sequence[Node]) -> tuple[int, ...]:
        """The shape of a table that is about to be made, if there is room for it."""
        check_limit(len(parents), limits.MOST_PARENTS, f"parents of {name!r}")
        names = [*(parent.name for parent in parents), name]
        _check_lengths(names)
        if unknown := [one for one in names if one not in self.labels]:
            raise ModelError(f"the variable {unknown[0]!r} is not declared; {suggest(unknown[0], self.labels)}")
        if twice := [parent for parent in parents if parents.count(parent) > 1]:
            raise ModelError(f"variable {name!r}: its parent '{twice[0]}' is given twice")
        shape = tuple(len(self.labels[one]) for one in names)
        self.probability_count += prod(shape)
        what = f"probabilities in all, once the full table of {name!r} adds its {prod(shape):,}"
        check_limit(self.probability_count, limits.MOST_PROBABILITIES, what)
        return shape

    def define(self, name: str, parents: Sequence[Node], table: np.ndarray, *, weights: bool = False) -> None:
        """Rounded rows are scaled to sum to 1, and so are any `weights`. Exact rows keep their bits."""
        if name in self.cpds:
            raise ModelError(f"variable {name!r} is given two tables")
        table = without_noise(table)
        with np.errstate(over="ignore", invalid="ignore"):
            sums = table.sum(axis=-1, keepdims=True)
        if len(wrong := np.argwhere(~np.isfinite(table) | (table < 0))):
            cell = tuple(wrong[0])
            raise ModelError(f"{self.row_name(name, parents, cell)} holds {table[cell]}, which is no probability")
        for cell in map(tuple, np.argwhere(np.abs(sums - 1) > ROUNDING)[:1]):
            problem = f"{self.row_name(name, parents, cell)} sums to {sums[cell]:.6g}, not 1"
            if not weights:
                raise ModelError(problem)
            if not (np.isfinite(sums).all() and sums.all()):
                raise ModelError(f"variable {name!r}: a row of its weights has no positive, finite sum")
            warnings.warn(f"{problem}; its rows are taken as weights, as in Hugin", stacklevel=2)
        self.cpds[name] = Conditional(tuple(parents), table / np.where(np.abs(sums - 1) > SUM_TOLERANCE / 2, sums, 1))

    def row_name(self, name: str, parents: Sequence[Node], codes: Iterable[int]) -> str:
        given = [f"{one} = {self.labels[one.name][code]!r}" for one, code in zip(parents, codes, strict=False)]
        return f"variable {name!r}: " + (f"the row for {', '.join(given)}" if given else "its only row")

    def check_complete(self) -> None:
        if not self.labels:
            raise ModelError("it holds no variables")
        if bare := [name for name in self.labels if name not in self.cpds]:
            raise ModelError(f"there is no table for {listed(bare)}")

    def first(self, name: str) -> Conditional:
        """The CPD of step 0."""
        return self.initials.get(name, self.cpds[name])

    def graph(self) -> nx.DiGraph:
        """The arcs within a slice, at any step."""
        graph = nx.empty_graph(self.labels, nx.DiGraph)
        for name, cpd in (*self.cpds.items(), *self.initials.items()):
            graph.add_edges_from((parent.name, name) for parent in cpd.parents if not parent.lag)
        return graph

    def positions(self) -> dict[str, tuple[int, int]]:
        """Where editors are to show the nodes. Parents stand above their children."""
        rows = enumerate(nx.topological_generations(self.graph()))
        return {name: (40 + 150 * across, 60 + 100 * down) for down, row in rows for across, name in enumerate(row)}


def _check_lengths(names: Iterable[object]) -> None:
    longest = max((len(name) for name in names if isinstance(name, str)), default=0)
    check_limit(longest, limits.LONGEST_NAME, "characters in a name")


def listed(names: Iterable[object]) -> str:
    shown = [repr(name)[:100] for name in names]
    return ", ".join(shown if len(shown) <= 8 else [*shown[:6], f"and {len(shown) - 6} more"])


def refuse(strangers: dict[str, list[str]], reason: str) -> None:
    """Name the nodes of each kind that cannot be carried over."""
    if found := [f"{kind} {listed(names)}" for kind, names in strangers.items() if names]:
        raise ModelError(f"cannot carry over {'; '.join(found)}: {reason}")
