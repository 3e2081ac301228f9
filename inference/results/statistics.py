"""Expected sufficient statistics, gathered by parameter."""

from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dbn_engine.internal import Parameter
from inference.compiler.driven import Regressed
from inference.compiler.scopes import Density, Grouping, Named
from inference.compiler.slots import Overrides, SlotRange, Slots
from inference.emissions import Emissions
from inference.evidence.fleet import Fleet
from inference.evidence.observations import Observations
from inference.learner import Totals
from inference.results.accuracy import EXACT, Accuracy
from inference.results.uses import Reached, RegressionCounts


@dataclass
class TableCounts:
    whole: np.ndarray
    """Draws of each entry, those from an interval included."""
    remaining: np.ndarray | None = None
    """Draws of each entry of the remaining sojourn time."""
    intervals: np.ndarray = field(default_factory=lambda: np.empty((0, 2), dtype=np.int64))
    restricted: np.ndarray = field(default_factory=lambda: np.empty(0))
    """Draws from each of the intervals."""

    @staticmethod
    def among(totals: Totals, parameter: Parameter) -> "TableCounts":
        if parameter not in totals:
            totals[parameter] = TableCounts(np.zeros(len(parameter.values.codes)))
        return totals[parameter]

    def add(self, other: "TableCounts") -> None:
        self.whole += other.whole
        if other.remaining is not None:
            self.remaining = other.remaining + (0 if self.remaining is None else self.remaining)
        self.intervals = np.concatenate([self.intervals, other.intervals])
        self.restricted = np.concatenate([self.restricted, other.restricted])


class Statistics:
    def __init__(self, overrides: Overrides, method: Accuracy) -> None:
        self.log_likelihood, self.method = 0.0, method
        self.overrides = overrides
        self.totals: Totals = {}

    def add(self, other: "Statistics") -> None:
        """Those of further units, under the same values. The other is used up."""
        self.log_likelihood += other.log_likelihood
        self.method = self.method if other.method == EXACT else other.method
        for parameter, totals in other.totals.items():
            if parameter in self.totals:
                self.totals[parameter].add(totals)
            else:
                self.totals[parameter] = totals

    def rekeyed(self, key: Callable[[Any], Any], overrides: Overrides) -> "Statistics":
        other = copy(self)
        other.totals = {key(parameter): totals for parameter, totals in self.totals.items()}
        other.overrides = overrides
        return other

    def add_draws(self, totals: Iterable[tuple[SlotRange, np.ndarray]]) -> None:
        for block, draws in totals:
            counts = TableCounts.among(self.totals, block.parameter)
            if block.intervals is not None:
                counts.intervals = np.concatenate([counts.intervals, block.intervals])
                counts.restricted = np.concatenate([counts.restricted, draws])
            elif block.view == "remaining":
                counts.remaining = draws + (0 if counts.remaining is None else counts.remaining)
            else:
                counts.whole += draws

    def add_reached(self, reached: Iterable[Reached], fleet: Fleet) -> None:
        for one in reached:
            if isinstance(one.cpd, Regressed) and not (parameter := one.cpd.regression.parameter).values.fixed.all():
                self.totals.setdefault(parameter, RegressionCounts()).append(one.uses(fleet))

    def add_leaf(self, scope: Named, slots: Slots, grouping: Grouping, seen: Observations, weights: np.ndarray) -> None:
        """The observations of a leaf, each with the probability of each group of its scope."""
        if isinstance(scope, Density):
            Emissions(scope.name, grouping.meaning, self.overrides).add_statistics(self.totals, seen, weights)
            return
        codes, present, outcomes = seen.values, seen.present, grouping.meaning
        shape = len(codes), max(codes.max(), outcomes.codes.max()) + 1
        shown = csr_array((np.ones(present.sum()), codes[present], np.append(0, np.cumsum(present))), shape)
        self.add_draws(slots.spread(outcomes.slots, (shown.T @ weights)[outcomes.codes, outcomes.source]))


Expectation = Callable[[Overrides], Statistics]
"""The E-step for one set of evidence."""
