"""Expected sufficient statistics, gathered by parameter."""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dbn_engine.internal import Parameter
from inference.compiler.scopes import Choice, Grouping
from inference.compiler.slots import Block, Overrides, Slots
from inference.evidence.normals import Normals
from inference.evidence.observations import Observations
from inference.kernels.layout import MISSING
from inference.results.accuracy import EXACT, Accuracy


@dataclass
class TableCounts:
    whole: np.ndarray
    """Draws of each entry, those from an interval included."""
    remaining: np.ndarray | None = None
    """Draws of each entry of the remaining-stay law."""
    intervals: np.ndarray = field(default_factory=lambda: np.empty((0, 2), dtype=np.int64))
    restricted: np.ndarray = field(default_factory=lambda: np.empty(0))
    """Draws from each of the intervals."""

    def add(self, other: "TableCounts") -> None:
        self.whole += other.whole
        if other.remaining is not None:
            self.remaining = other.remaining + (0 if self.remaining is None else self.remaining)
        self.intervals = np.concatenate([self.intervals, other.intervals])
        self.restricted = np.concatenate([self.restricted, other.restricted])


@dataclass
class Moments:
    """For each row, the weighted sum of d d'. d holds 1, a reading's distance from its mean under the row, and the
    inputs' distance from `origin`.
    """

    sums: np.ndarray
    origin: np.ndarray

    @property
    def weight(self) -> np.ndarray:
        return self.sums[:, 0, 0]

    def moved(self, sums: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """Sums about another origin, as sums about this one."""
        if not len(origin):
            return sums
        move = np.eye(sums.shape[-1])
        move[-len(origin) :, 0] = origin - self.origin
        return move @ sums @ move.T


class Statistics:
    def __init__(self, overrides: Overrides, method: Accuracy) -> None:
        self.log_likelihood, self.method = 0.0, method
        self.overrides = overrides
        self.tables: dict[Parameter, TableCounts] = {}
        self.gaussians: dict[Parameter, Moments] = {}

    def add(self, other: "Statistics") -> None:
        """Those of further units, under the same values."""
        self.log_likelihood += other.log_likelihood
        self.method = self.method if other.method == EXACT else other.method
        for parameter, counts in other.tables.items():
            self.counts(parameter).add(counts)
        for parameter, moments in other.gaussians.items():
            own = self.moments(parameter, moments.origin)
            own.sums += own.moved(moments.sums, moments.origin)

    def rekeyed(self, key: Callable[[Any], Any], overrides: Overrides) -> "Statistics":
        other = copy(self)
        other.tables, other.overrides = {key(one): counts for one, counts in self.tables.items()}, overrides
        other.gaussians = {key(one): moments for one, moments in self.gaussians.items()}
        return other

    def counts(self, parameter: Parameter) -> TableCounts:
        if parameter not in self.tables:
            self.tables[parameter] = TableCounts(np.zeros(len(parameter.values.codes)))
        return self.tables[parameter]

    def moments(self, parameter: Parameter, origin: np.ndarray | None = None) -> Moments:
        """The first caller sets the origin: any point near the inputs keeps the sums accurate."""
        if parameter not in self.gaussians:
            rows, size, inputs = parameter.values.weights.shape
            sums = np.zeros((rows, *[1 + size + inputs] * 2))
            self.gaussians[parameter] = Moments(sums, np.zeros(inputs) if origin is None else origin)
        return self.gaussians[parameter]

    def add_draws(self, totals: Iterable[tuple[Block, np.ndarray]]) -> None:
        for block, draws in totals:
            counts = self.counts(block.parameter)
            if block.intervals is not None:
                counts.intervals = np.concatenate([counts.intervals, block.intervals])
                counts.restricted = np.concatenate([counts.restricted, draws])
            elif block.view == "remaining":
                counts.remaining = draws + (0 if counts.remaining is None else counts.remaining)
            else:
                counts.whole += draws

    def add_labels(self, slots: Slots, grouping: Grouping, codes: np.ndarray, probabilities: np.ndarray) -> None:
        """Readings of a discrete leaf, each with the chance of each joint value of its parents."""
        seen, outcomes = codes != MISSING, grouping.meaning
        size = max(codes.max(), outcomes.codes.max()) + 1
        shown = csr_array((np.ones(seen.sum()), codes[seen], np.append(0, np.cumsum(seen))), (len(codes), size))
        self.add_draws(slots.spread(outcomes.slots, (shown.T @ probabilities)[outcomes.codes, outcomes.source]))

    def add_observations(
        self, name: str, choices: Sequence[Choice], observations: Observations, probabilities: np.ndarray
    ) -> None:
        """Readings of a continuous variable, each with its chance of having come from each normal law."""
        products, origin = Normals.of(name, choices, self.overrides).products(observations, probabilities)
        size = observations.values.shape[1]
        for choice, sums in zip(choices, observations.power * products, strict=True):
            kept = [*range(size + 1), *(size + 1 + column for column in choice.columns)]
            self.add_products(
                choice, sums if len(sums) == size + 1 else sums[kept][:, kept], origin[list(choice.columns)]
            )

    def add_products(self, choice: Choice, sums: np.ndarray, origin: np.ndarray) -> None:
        """Sums of d d', as in `Moments`, but about this origin."""
        moments = self.moments(choice.parameter, origin)
        moments.sums[choice.row] += moments.moved(sums, origin)


Expectation = Callable[[Overrides], Statistics]
"""The E-step for one set of evidence."""
