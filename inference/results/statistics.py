"""Expected sufficient statistics, gathered by parameter."""

from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.sparse import csr_array, hstack

from dbn_engine.internal import Parameter
from inference.compiler.driven import Regressed
from inference.compiler.scopes import Density, Grouping, Named
from inference.compiler.slots import Overrides, SlotRange, Slots
from inference.emissions import Emissions
from inference.evidence.fleet import Fleet
from inference.evidence.observations import Observations
from inference.learner import Totals
from inference.results.accuracy import EXACT, Accuracy

_RUNS_AT_ONCE = 4000
_FAINT = 1e-15
"""Next to a unit's one outcome a step, a smaller expected count is lost in rounding, and only fills memory."""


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


@dataclass(frozen=True)
class Uses:
    """The expected number of times that each term of a regression was used, in each run of steps."""

    terms: np.ndarray
    counts: csr_array
    """By term and run."""
    inputs: np.ndarray
    """By run."""
    units: np.ndarray
    """The name of each run's unit."""
    prepared: list[Any] = field(default_factory=list)
    """The learner may keep here what it works out from the above."""


class RegressionCounts(list[Uses]):
    add = list.extend
    _merged = 0

    def merged(self) -> list[Uses]:
        """In parts that are large enough to be worth a call, and small enough to stay in the caches."""
        if self._merged != len(self):
            alike: dict[bytes, list[Uses]] = {}
            while self:
                uses = self.pop()
                alike.setdefault(uses.terms.tobytes(), []).append(uses)
            for waiting in alike.values():
                while waiting:
                    parts = [waiting.pop()]
                    while waiting and sum(len(part.units) for part in parts) < _RUNS_AT_ONCE:
                        parts.append(waiting.pop())
                    counts = hstack([part.counts for part in parts], format="csr")
                    inputs, units = (
                        np.concatenate([getattr(part, name) for part in parts]) for name in ("inputs", "units")
                    )
                    self.append(Uses(parts[0].terms, counts, inputs, units))
            self._merged = len(self)
        return self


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

    def add_driven(self, grouping: Grouping, fleet: Fleet, runs: np.ndarray, weights: np.ndarray) -> None:
        """The probability of each group of a `Drive` at each position. `runs` are where the inputs change."""
        weights = np.add.reduceat(weights, runs) if len(runs) < len(weights) else weights
        owners = np.searchsorted(fleet.timeline.starts, runs, side="right") - 1
        units = owners if fleet.timeline.units is None else fleet.timeline.units.to_numpy()[owners]
        for cpd, _, terms, groups in grouping.meaning:
            if isinstance(cpd, Regressed) and not cpd.regression.parameter.values.fixed.all():
                own = weights[:, groups]
                places, numbers = np.nonzero(
                    own > _FAINT * (1 if fleet.weights is None else fleet.weights[owners, None])
                )
                used, columns = np.unique(places, return_inverse=True)
                counts = csr_array((own[places, numbers], (numbers, columns)), (len(terms), len(used)))
                inputs = cpd.regression.input_values(fleet.input_rows(cpd.inputs, runs[used]))
                uses = Uses(terms, counts, inputs, units[used])
                self.totals.setdefault(cpd.regression.parameter, RegressionCounts()).append(uses)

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
