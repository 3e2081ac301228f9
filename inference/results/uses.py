"""Which of the probabilities that inputs set are used where, and how often."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dbn_engine.internal import Discrete, Rows
from inference.compiler.driven import Driven, Regressed
from inference.compiler.scopes import Grouping, Terms
from inference.compiler.slots import Overrides, values_of
from inference.evidence.fleet import Fleet

_RUNS_AT_ONCE = 4000
_FAINT = 1e-15
"""Next to a unit's one outcome a step, a smaller expected count is lost in rounding, and only fills memory."""


@dataclass(frozen=True)
class Reached:
    """Pairs of one CPD's terms and of runs of steps, in the order of the runs."""

    cpd: Driven
    terms: np.ndarray
    positions: np.ndarray
    """The first of each run."""
    term: np.ndarray
    run: np.ndarray
    counts: np.ndarray

    @staticmethod
    def of(own: Terms, positions: np.ndarray, term: np.ndarray, counts: np.ndarray | None = None) -> Reached:
        """From the first position of each pair's run."""
        return Reached(own.cpd, own.terms, *_runs(positions, term), np.empty(0) if counts is None else counts)

    @staticmethod
    def among(grouping: Grouping, runs: np.ndarray, probabilities: np.ndarray) -> Iterator[Reached]:
        """From the probability of each group of a `Drive` at each position, and the first position of each run."""
        size = len(probabilities)
        by_run = csr_array((np.ones(size), np.arange(size), np.append(runs, size))) @ probabilities
        for own in grouping.meaning:
            run, term = np.nonzero(by_run[:, own.groups])
            yield Reached.of(own, runs[run], term, by_run[:, own.groups][run, term])

    def log_probabilities(self, inputs: Rows, child: Discrete, overrides: Overrides) -> np.ndarray:
        """Of each pair, given the inputs of each run."""
        if not isinstance(self.cpd, Regressed):
            return self.cpd.log_probabilities(self.terms, inputs, child, overrides)[self.run, self.term]
        values = values_of(self.cpd.regression.parameter, overrides)
        return values.log_pairs(self.terms, self.cpd.regression.input_values(inputs), self.term, self.run)

    def uses(self, fleet: Fleet) -> Uses:
        assert isinstance(self.cpd, Regressed)
        owners = np.searchsorted(fleet.timeline.starts, self.positions, side="right") - 1
        counted = self.counts > _FAINT * (1 if fleet.weights is None else fleet.weights[owners][self.run])
        runs, term, run = _runs(self.run[counted], self.term[counted])
        inputs = self.cpd.regression.input_values(fleet.input_rows(self.cpd.inputs, self.positions[runs]))
        units = owners[runs] if fleet.timeline.units is None else fleet.timeline.units.to_numpy()[owners[runs]]
        return Uses(self.terms, term, run, self.counts[counted], inputs, units)


def _runs(keys: np.ndarray, term: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct keys, which are sorted; the terms; and the place of each key among the distinct ones."""
    begins = np.diff(keys, prepend=-1) != 0
    return keys[begins], term.astype(np.int32), np.cumsum(begins, dtype=np.int32) - 1


@dataclass(frozen=True)
class Uses:
    """The expected number of uses of some pairs of a regression's terms and of runs, in the order of the runs."""

    terms: np.ndarray
    term: np.ndarray
    run: np.ndarray
    counts: np.ndarray
    inputs: np.ndarray
    """By run."""
    units: np.ndarray
    """The name of each run's unit."""
    prepared: list[Any] = field(default_factory=list)
    """The learner may keep here what it works out from the above."""

    @staticmethod
    def joined(parts: list[Uses]) -> Uses:
        firsts = np.cumsum([0, *(len(part.units) for part in parts)]).tolist()
        names = ("term", "counts", "inputs", "units")
        arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        runs = np.concatenate([part.run + first for part, first in zip(parts, firsts, strict=False)])
        return Uses(parts[0].terms, run=runs, prepared=[], **arrays)


class RegressionCounts(list[Uses]):
    add = list.extend
    _merged = 0

    def merged(self) -> list[Uses]:
        """In parts that are large enough to be worth a call."""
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
                    self.append(Uses.joined(parts))
            self._merged = len(self)
        return self
