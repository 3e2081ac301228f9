"""The stored entries of a conditional probability table."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dbn_engine.distributions.durations import Duration
from dbn_engine.rows import row_keys, unfold


@dataclass(frozen=True, eq=False)
class TableValues:
    """Compressed rows: row i is for the parents' codes `given[:, i]`, and owns the entries from
    `starts[i]` to `starts[i + 1]`. Rows and each row's `codes` ascend; what is not stored is zero for good.
    """

    shape: tuple[int, ...]
    given: np.ndarray
    starts: np.ndarray
    codes: np.ndarray
    probabilities: np.ndarray
    fixed: np.ndarray
    prior: np.ndarray
    """Pseudo-counts, one for each entry."""
    durations: Mapping[int, Duration] = field(default_factory=dict)
    """The rows that follow a parametric distribution."""

    @property
    def row_count(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def keys(self) -> np.ndarray:
        return row_keys(list(self.given), self.shape[:-1], self.row_count)

    @cached_property
    def entry_rows(self) -> np.ndarray:
        return np.repeat(np.arange(self.row_count), np.diff(self.starts))

    @property
    def coordinates(self) -> np.ndarray:
        """One column for each entry: the parents' codes, then the child's."""
        return np.vstack([self.given[:, self.entry_rows], self.codes])

    def span(self, row: int) -> slice:
        return slice(self.starts[row], self.starts[row + 1])

    def row_sums(self, entries: np.ndarray) -> np.ndarray:
        return np.add.reduceat(entries, self.starts[:-1])

    def with_durations(self, durations: Mapping[int, Duration]) -> TableValues:
        """The same entries, with these rows filled from these distributions."""
        probabilities = self.probabilities.copy()
        for row, duration in durations.items():
            probabilities[self.span(row)] = duration.probabilities(self.starts[row + 1] - self.starts[row])
        return replace(self, probabilities=probabilities, durations={**self.durations, **durations})

    @cached_property
    def log_probabilities(self) -> np.ndarray:
        return self._logs(self, Duration.log_probabilities)

    @cached_property
    def log_remaining(self) -> np.ndarray:
        return self._logs(self.remaining, Duration.log_remaining)

    def _logs(self, view: TableValues, of_duration: Callable[[Duration, int], np.ndarray]) -> np.ndarray:
        """Where a parametric row's tail has underflowed, its distribution still knows the logarithms."""
        with np.errstate(divide="ignore"):
            logs = np.log(view.probabilities)
        for row, duration in self.durations.items():
            if (own := view.probabilities[view.span(row)])[-1] < 1e-260:
                logs[view.span(row)] = of_duration(duration, len(own))
        return logs

    @cached_property
    def remaining(self) -> TableValues:
        """Read as sojourn times of code + 1 steps: the distributions of the steps left at a random time."""
        lengths = self.codes[self.starts[1:] - 1] + 1
        starts = np.concatenate([[0], np.cumsum(lengths)])
        left = np.zeros(starts[-1])
        left[starts[self.entry_rows] + self.codes] = self.probabilities
        for row, length in enumerate(lengths):
            part = left[starts[row] : starts[row + 1]]
            running = np.cumsum(part[::-1])[::-1]
            part[:] = self.durations[row].remaining(length) if row in self.durations else running / running.sum()
        codes = unfold(np.zeros_like(lengths), lengths)[1]
        return TableValues(self.shape, self.given, starts, codes, left, self.fixed, np.zeros(len(left)))
