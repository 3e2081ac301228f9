"""Coordinates for the standard errors of a table."""

from collections.abc import Callable, Sequence
from dataclasses import astuple, fields, replace

import numpy as np
from scipy.special import xlogy

from dbn_engine.internal import Duration, Parameter, Reference, TableValues
from inference.learner import AT_A_LIMIT, Coordinates, Label, Range, Totals, given_as_text
from inference.learning import durations
from inference.results.statistics import TableCounts


class FreeRows(Coordinates[TableValues]):
    """The square roots of a row are a point on a sphere, which moves in the tangent plane.

    There a probability of 0 is an ordinary maximum with a finite curvature, as it is not for its logarithm.
    """

    def __init__(
        self, parameter: Parameter, values: TableValues, free: np.ndarray, axes: Sequence[Reference], tally: Callable
    ) -> None:
        """`tally` gives the draws of each entry, and its exposure."""
        self.parameter, self.values, self.axes, self.tally = parameter, values, axes, tally
        self.entries = np.flatnonzero(free & (np.diff(values.starts) > 1)[values.entry_rows])
        _, firsts, self.rows = np.unique(values.entry_rows[self.entries], return_index=True, return_inverse=True)
        self.roots = np.sqrt(values.probabilities[self.entries])
        pivots = np.lexsort((-self.roots, self.rows))[firsts]
        self.moves = np.ones(len(self.entries), dtype=bool)
        self.moves[pivots] = False
        self.mirror = (self.roots + ~self.moves) / np.sqrt(1 + self.roots[pivots])[self.rows]
        self.held = np.zeros(self.moves.sum(), dtype=bool)

    def _by_row(self, entries: np.ndarray) -> np.ndarray:
        return np.bincount(self.rows, entries)[self.rows]

    def _reflected(self, entries: np.ndarray) -> np.ndarray:
        """Householder's reflection, which takes the axes of all entries but a row's largest into the tangent plane."""
        return entries - self.mirror * self._by_row(self.mirror * entries)

    def _roots_at(self, offset: np.ndarray) -> np.ndarray:
        entries = np.zeros(len(self.entries))
        entries[self.moves] = offset
        return self.roots + self._reflected(entries)

    def numbers(self, offset: np.ndarray) -> np.ndarray:
        squares = self._roots_at(offset) ** 2
        return squares / self._by_row(squares)

    def moved(self, values: TableValues, offset: np.ndarray) -> TableValues:
        probabilities = values.probabilities.copy()
        probabilities[self.entries] = self.numbers(offset)
        return replace(values, probabilities=probabilities)

    def labels(self) -> list[Label]:
        *parents, child = self.axes
        return [
            Label(given_as_text(parents, codes[:-1]), f"P({child.variable.show(codes[-1])})", Range.PROBABILITY)
            for codes in self.values.coordinates[:, self.entries].T
        ]

    def log_prior(self, offset: np.ndarray) -> float:
        return float(xlogy(self.values.prior[self.entries], self.numbers(offset)).sum())

    def _tallies(self, offset: np.ndarray, totals: Totals) -> list[np.ndarray]:
        both = self.tally(self.moved(self.values, offset), TableCounts.among(totals, self.parameter))
        return [one[self.entries] for one in both]

    def score(self, offset: np.ndarray, totals: Totals, units: np.ndarray) -> np.ndarray:
        roots = self._roots_at(offset)
        draws, exposure = self._tallies(offset, totals)
        gains = np.divide(draws, roots, out=np.zeros(len(roots)), where=roots != 0)
        return 2 * self._reflected(gains - exposure * roots / self._by_row(roots**2))[self.moves]

    def information(self, totals: Totals) -> np.ndarray:
        draws, _ = self._tallies(np.zeros(self.size), totals)
        return 4 * self._by_row(draws)[self.moves]


class ParametricRow(Coordinates[TableValues]):
    """The logarithms of the parameters of one sojourn-time distribution."""

    def __init__(self, parameter: Parameter, values: TableValues, row: int, given: str, sojourns: Callable) -> None:
        """`sojourns` gives the row's statistics, from those of the table."""
        self.parameter, self.row, self.given, self.sojourns = parameter, row, given, sojourns
        self.duration = values.durations[row]
        self.logs = durations.to_logs(self.duration)
        self.held = np.abs(self.logs[:, None] - np.log(self.duration.bounds)).min(axis=1) < 1e-4

    def _at(self, offset: np.ndarray) -> Duration:
        return durations.from_logs(self.duration, self.logs + offset)

    def numbers(self, offset: np.ndarray) -> np.ndarray:
        return np.array(astuple(self._at(offset)))

    def moved(self, values: TableValues, offset: np.ndarray) -> TableValues:
        return values.with_durations({self.row: self._at(offset)})

    def labels(self) -> list[Label]:
        names = [field.name for field in fields(self.duration)]
        return [
            Label(self.given, name, Range.of(name), AT_A_LIMIT if is_held else "")
            for name, is_held in zip(names, self.held, strict=True)
        ]

    def log_prior(self, offset: np.ndarray) -> float:
        declared = self.parameter.values
        precision = declared.prior[declared.starts[self.row]]
        return durations.log_prior(self._at(offset), declared.durations[self.row], precision)

    def objective(self, offset: np.ndarray, totals: Totals) -> float:
        return self.sojourns(self.row, TableCounts.among(totals, self.parameter)).score(self._at(offset))
