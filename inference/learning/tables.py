"""Learning a table: its free rows by counting, and its parametric rows within their family."""

from dataclasses import astuple, replace
from typing import Any

import numpy as np
from scipy.special import xlogy

from dbn_engine import Table
from dbn_engine.internal import NEGLIGIBLE, TableValues, unfold
from inference.compiler.slots import interval_sums
from inference.learner import NO_EVIDENCE, UNUSED, Coordinates, Learner, Totals, given_as_text, list_rows
from inference.learning import durations
from inference.learning.table_coordinates import FreeRows, ParametricRow
from inference.results.statistics import TableCounts

_DERIVED_ROUNDS = 10


def widened(values: TableValues) -> TableValues:
    """With every free parametric row over the child's whole range, since learning may lengthen it."""
    durations = {row: duration for row, duration in values.durations.items() if not values.fixed[row]}
    if not durations:
        return values
    lengths = np.diff(values.starts)
    lengths[list(durations)] = values.shape[-1]
    rows, places = unfold(np.zeros_like(lengths), lengths)
    old = np.minimum(values.starts[rows] + places, values.starts[rows + 1] - 1)
    starts = np.append(0, np.cumsum(lengths))
    codes = np.where(np.isin(rows, list(durations)), places, values.codes[old])
    wide = replace(values, starts=starts, codes=codes, probabilities=values.probabilities[old], prior=values.prior[old])
    return wide.with_durations(durations)


class TableLearner(Learner[TableValues]):
    def __init__(self, name: str, table: Table) -> None:
        self.name, self.parents, self.parameter = name, table.parts, table.parameter
        self.declared = table.parameter.values
        self.parametric = [row for row in self.declared.durations if not self.declared.fixed[row]]
        self.free_rows = ~self.declared.fixed
        self.free_rows[self.parametric] = False
        self.free = self.free_rows[self.declared.entry_rows]

    @property
    def free_count(self) -> int:
        parametric = sum(len(self.declared.durations[row].bounds) for row in self.parametric)
        return int(self.free.sum() - self.free_rows.sum()) + parametric

    @property
    def is_flat(self) -> bool:
        values = self.declared
        if np.ptp(np.diff(values.starts)):
            return False
        entries = values.codes, values.probabilities
        return not any(np.ptp(part.reshape(values.row_count, -1), axis=0).any() for part in entries)

    def start(self, random: np.random.Generator, break_symmetry: bool) -> TableValues:
        """Rows lean to the diagonal, so that hidden states tend to keep the order of the labels."""
        values = self.declared
        if not break_symmetry:
            return values
        is_diagonal = values.codes == values.entry_rows * values.shape[-1] // values.row_count
        leaning = values.probabilities * (1 + 2 * is_diagonal) * random.uniform(1, 1.5, len(values.codes))
        return self._jitter_durations(self._with_weights(values, leaning), random)

    def restart(self, random: np.random.Generator) -> TableValues:
        weights = random.exponential(size=len(self.free))
        return self._jitter_durations(self._with_weights(self.declared, weights), random)

    def _jitter_durations(self, values: TableValues, random: np.random.Generator) -> TableValues:
        jittered = {}
        for row in self.parametric:
            logs = durations.to_logs(values.durations[row])
            jittered[row] = durations.from_logs(values.durations[row], logs + random.normal(0, 0.4, len(logs)))
        return values.with_durations(jittered)

    def _with_weights(self, values: TableValues, weights: np.ndarray) -> TableValues:
        """Free rows in proportion to the weights; a row with none stays as it is."""
        totals = values.row_sums(weights)[values.entry_rows]
        probabilities = np.divide(weights, totals, out=values.probabilities.copy(), where=self.free & (totals > 0))
        return replace(values, probabilities=probabilities)

    def maximise(self, values: TableValues, totals: Totals) -> TableValues:
        counts = TableCounts.among(totals, self.parameter)
        if counts.remaining is None and not len(counts.restricted):
            values = self._with_weights(values, counts.whole + values.prior)
        elif self.free.any():
            for _ in range(_DERIVED_ROUNDS):
                values = self._with_weights(values, _reweigh(values, counts))
        best = {row: self._sojourns(row, counts).best(values.durations[row]) for row in self.parametric}
        return values.with_durations(best)

    def _sojourns(self, row: int, counts: TableCounts) -> durations.Sojourns:
        values, span = self.declared, self.declared.span(row)
        remaining = np.empty(0) if counts.remaining is None else counts.remaining[values.remaining.span(row)]
        own = values.entry_rows[counts.intervals[:, 0]] == row
        intervals = counts.intervals[own] - span.start
        precision = values.prior[span.start]
        whole, restricted = counts.whole[span], counts.restricted[own]
        return durations.Sojourns(whole, remaining, intervals, restricted, values.durations[row], precision)

    def log_prior(self, values: TableValues) -> float:
        centres, precisions = self.declared.durations, values.prior[values.starts[:-1]]
        parametric = (durations.log_prior(values.durations[i], centres[i], precisions[i]) for i in self.parametric)
        return float(xlogy(values.prior[self.free], values.probabilities[self.free]).sum()) + sum(parametric)

    def to_vector(self, values: TableValues) -> np.ndarray:
        logs = (durations.to_logs(values.durations[row]) for row in self.parametric)
        return np.concatenate([np.sqrt(values.probabilities[self.free]), *logs])

    def from_vector(self, values: TableValues, vector: np.ndarray) -> TableValues:
        weights, rows = np.zeros(len(self.free)), {}
        weights[self.free], vector = vector[: self.free.sum()] ** 2, vector[self.free.sum() :]
        for row in self.parametric:
            size = len(values.durations[row].bounds)
            rows[row], vector = durations.from_logs(values.durations[row], vector[:size]), vector[size:]
        return self._with_weights(values, weights).with_durations(rows)

    def notes(self, values: TableValues, totals: Totals) -> list[str]:
        counts = TableCounts.among(totals, self.parameter)
        uses = values.row_sums(counts.whole)
        if counts.remaining is not None:
            uses += values.remaining.row_sums(counts.remaining)
        unused = np.flatnonzero((uses < UNUSED) & ~values.fixed & (np.diff(values.starts) > 1))
        notes = list_rows(self.name, NO_EVIDENCE, self.parents, values.given[:, unused].T)
        for row in self.parametric:
            duration, cap = values.durations[row], values.shape[-1]
            if (tail := float(duration.survival(cap))) > NEGLIGIBLE:
                notes.append(f"{self.name}: {duration} outlasts the cap of {cap} steps with probability {tail:.3g}")
            is_at_limit = np.isclose(np.array(astuple(duration))[:, None], duration.bounds, rtol=1e-4, atol=0).any()
            if uses[row] >= UNUSED and is_at_limit:
                notes.append(f"{self.name}: {duration} lies at a limit of the search, so it may not be the likeliest")
        return notes

    def coordinates(self, values: TableValues, totals: Totals, child: Any) -> list[Coordinates[TableValues]]:
        parts: list[Coordinates] = [FreeRows(self.parameter, values, self.free, [*self.parents, child], _tally)]
        for row in self.parametric:
            given = given_as_text(self.parents, values.given[:, row])
            parts.append(ParametricRow(self.parameter, values, row, given, self._sojourns))
        return [part for part in parts if part.size]


def _reweigh(values: TableValues, counts: TableCounts) -> np.ndarray:
    """One minorise-maximise step where some draws came from distributions derived from the table."""
    draws, exposure = _tally(values, counts)
    return np.divide(draws, exposure, out=values.probabilities.copy(), where=exposure > 0)


def _tally(values: TableValues, counts: TableCounts) -> tuple[np.ndarray, np.ndarray]:
    """The draws of each entry, and its exposure.

    A draw from a derived distribution has the probability (a sum of entries) / (another sum). The first sum shares
    the draw among its entries, and the second exposes each of its entries to it.
    """
    rows, entries = values.entry_rows, values.probabilities
    draws = counts.whole + values.prior
    restricted = np.bincount(rows[counts.intervals[:, 0]], counts.restricted, values.row_count)
    plain = values.row_sums(draws) - restricted
    exposure = np.where(plain > 1e-9 * restricted, plain, 0.0)[rows]
    owner, members = unfold(*counts.intervals.T)
    rates = _ratio(counts.restricted, interval_sums(entries, counts.intervals))
    exposure += np.bincount(members, rates[owner], len(entries))
    if counts.remaining is not None:
        left, steps = values.remaining, values.codes + 1
        mean = values.row_sums(entries * steps)[rows]
        shares = np.split(_ratio(counts.remaining, left.probabilities), left.starts[1:-1])
        draws += entries / mean * np.concatenate([np.cumsum(row) for row in shares])[left.starts[rows] + values.codes]
        exposure += left.row_sums(counts.remaining)[rows] * steps / mean
    return draws, exposure


def _ratio(counts: np.ndarray, masses: np.ndarray) -> np.ndarray:
    return np.divide(counts, masses, out=np.zeros(len(counts)), where=masses > 1e-290)
