"""Filters a regression on a countdown from sums of its readings, at any step and without those before it."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from hashlib import blake2b
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from dbn_engine import ImpossibleEvidenceError
from dbn_engine.laws.expression import Expression
from dbn_engine.rows import Node, Rows
from inference.compiler.probes import Grouping, Probe, Value
from inference.countdown.conjugate import Sums
from inference.countdown.recognise import Countdown
from inference.evidence.fleet import Fleet
from inference.kernels.layout import MISSING
from inference.kernels.regression import correlate
from inference.queries.beliefs import Tallies
from inference.remaining_life import RemainingLife

ALGORITHM = "regression on a countdown"
_REMEMBERED = 1024


class Marginals(NamedTuple):
    log_likelihood: float
    constants: np.ndarray
    log_counts: np.ndarray
    """Of the count now."""


class CountdownSolver:
    """A cell is a joint value of the constants, with a count at step 0."""

    def __init__(self, countdown: Countdown) -> None:
        self._latest: dict[bytes, Marginals] = {}
        self.countdown, self._numbers, self._tables = (
            countdown,
            dict[bytes, int](),
            list[tuple[np.ndarray, np.ndarray]](),
        )
        terms = [(place, *term) for place, sensor in enumerate(countdown.sensors) for term in sensor.terms]
        self.shifts = [(sensor, row, self._number(weights)) for sensor, row, weights in terms]
        self.products = [
            (one[0], max(one[1], other[1]), min(one[1], other[1]), self._number(one[2] * other[2]))
            for one, other in combinations_with_replacement(terms, 2)
            if one[0] == other[0]
        ]
        self.offsets, self.noises = (
            np.array([getattr(one, name) for one in countdown.sensors]) for name in ("offset", "noise")
        )

    def _number(self, weights: np.ndarray) -> int:
        """Equal tables of weights are kept once, and so are their equal rows."""
        if (key := weights.tobytes()) not in self._numbers:
            self._numbers[key] = len(self._tables)
            rows: dict[bytes, int] = {}
            places = np.array([rows.setdefault(row.tobytes(), len(rows)) for row in weights])
            self._tables.append((weights[np.unique(places, return_index=True)[1]], places))
        return self._numbers[key]

    def suits(self, fleet: Fleet, probes: Collection[Probe] = ()) -> bool:
        known = {*self.countdown.codes, *(sensor.name for sensor in self.countdown.sensors)}
        is_plain = all(name in known and one.soft is None and (one.power == 1) for name, one in fleet.readings.items())
        return is_plain and all(isinstance(probe, Value) for probe in probes)

    def suits_event(self, condition: Expression) -> bool:
        return not any(node.name in self.countdown.constants for node in condition.references)

    def _beliefs(self, fleet: Fleet, positions: np.ndarray) -> Iterator[Marginals]:
        """The latest are remembered, since a state and a remaining life are often asked of the same evidence."""
        values = np.full((fleet.timeline.size, len(self.offsets)), np.nan)
        for column, sensor in zip(values.T, self.countdown.sensors, strict=True):
            column[:] = fleet.readings[sensor.name].values[:, 0] if sensor.name in fleet.readings else np.nan
        for position, step in zip(positions, fleet.timeline.places[1][positions], strict=True):
            allowed, own = self._allowed(fleet, position - step, position), values[position - step : position + 1]
            key = blake2b(own.tobytes() + np.packbits(allowed).tobytes()).digest()
            if key not in self._latest:
                self._latest = dict(list(self._latest.items())[1 - _REMEMBERED :])
                self._latest[key] = self._marginals(own, allowed)
            yield self._latest[key]

    def _marginals(self, values: np.ndarray, allowed: np.ndarray) -> Marginals:
        logs, counts = np.where(allowed, self.countdown.log_prior, -np.inf), np.flatnonzero(allowed.any(axis=0))
        span = slice(counts[0], counts[-1] + 1)
        logs[:, span] += self._log_likelihoods(values - self.offsets, span)
        by_start = logsumexp(logs, axis=0)
        total, steps = logsumexp(by_start), min(len(values), len(by_start))
        by_count = np.concatenate([[logsumexp(by_start[:steps])], by_start[steps:], np.full(steps - 1, -np.inf)])
        return Marginals(total, np.exp(logs - total).sum(axis=1), by_count - total)

    def _allowed(self, fleet: Fleet, first: int, last: int) -> np.ndarray:
        """The cells that agree with a unit's discrete evidence."""
        allowed, counts, ends = np.isfinite(self.countdown.log_prior), np.arange(self.countdown.shape[1]), []
        for name in (name for name in self.countdown.codes if name in fleet.readings):
            codes, seen = self.countdown.codes[name], fleet.readings[name].values[first : last + 1]
            steps = np.flatnonzero(seen != MISSING)[:, None]
            agrees = (
                codes[:, 0] == seen[steps]
                if name in self.countdown.constants
                else codes[0, np.maximum(counts - steps, 0)] == seen[steps]
            )
            ends.append((name, steps, agrees[:, :, None] if name in self.countdown.constants else agrees[:, None]))
            allowed = allowed & ends[-1][2].all(axis=0)
        if allowed.any():
            return allowed
        allowed = np.isfinite(self.countdown.log_prior)
        heard = sorted(
            (int(step[0]), place, row) for place, (_, steps, _) in enumerate(ends) for row, step in enumerate(steps)
        )
        step, place = next(
            (step, place) for step, place, row in heard if not (allowed := allowed & ends[place][2][row]).any()
        )
        unit, number, time = fleet.timeline.identify(first + step)
        raise ImpossibleEvidenceError(unit, number, ends[place][0], time)

    def _log_likelihoods(self, values: np.ndarray, span: slice) -> np.ndarray:
        countdown, seen = self.countdown, ~np.isnan(values.T)
        scores, count = np.nan_to_num(values.T) / self.noises[:, None], span.stop - span.start
        constant = -(np.nansum(values.T * scores) + seen.sum(axis=1) @ np.log(2 * np.pi * self.noises)) / 2
        columns = np.maximum(np.arange(span.start - len(values) + 1, span.stop), 0)
        series: dict[tuple[int, bytes], np.ndarray] = {}

        def summed(table: int, data: np.ndarray) -> np.ndarray:
            if (key := (table, data.tobytes())) not in series:
                weights, places = self._tables[table]
                series[key] = correlate(
                    np.ascontiguousarray(weights[:, columns]), np.array([data], dtype=float), count
                )[0][places]
            return series[key]

        shift = np.zeros((countdown.shape[0], countdown.means.shape[1], count))
        for sensor, row, table in self.shifts:
            shift[:, row] += summed(table, scores[sensor])
        information = np.empty((countdown.shape[0], len(self.products), count))
        for place, (sensor, _, _, table) in enumerate(self.products):
            np.divide(summed(table, seen[sensor]), self.noises[sensor], out=information[:, place])
        pairs = np.array([product[1:3] for product in self.products], dtype=np.int64).reshape(-1, 2)
        cases = zip(countdown.priors, countdown.means[:, :, span], information, shift, strict=True)
        return np.array(
            [prior.log_likelihoods(means, Sums(pairs, own, pulls, constant)) for prior, means, own, pulls in cases]
        )

    def tally(self, fleet: Fleet, probes: Collection[Probe], positions: np.ndarray) -> Tallies:
        """Filtered beliefs at these positions; the other rows are left empty."""
        structure, timeline = self.countdown.structure, fleet.timeline
        names = {probe: probe.name for probe in probes if isinstance(probe, Value)}
        reads = {probe: np.full((timeline.size, structure.size(Node(name))), np.nan) for probe, name in names.items()}
        needed, totals = np.union1d(positions, timeline.ends), np.zeros(timeline.size)
        for position, belief in zip(needed, self._beliefs(fleet, needed), strict=True):
            totals[position] = belief.log_likelihood
            for probe, name in names.items():
                codes, is_constant = self.countdown.codes[name], name in self.countdown.constants
                terms = (codes[:, 0], belief.constants) if is_constant else (codes[0], np.exp(belief.log_counts))
                reads[probe][position] = np.bincount(terms[0], terms[1], reads[probe].shape[1])
        tallied: dict[Probe, tuple[Grouping, np.ndarray]] = {
            probe: (Grouping(own.shape[1], []), own) for probe, own in reads.items()
        }
        return Tallies(fleet, tallied, totals[timeline.ends], algorithm=ALGORITHM)

    def first_passage(
        self, fleet: Fleet, positions: np.ndarray, condition: Expression, horizon: int | None, given_survival: bool
    ) -> RemainingLife:
        """Of an event on the count."""
        countdown, counts = self.countdown, np.arange(self.countdown.shape[1])
        rows = Rows({node: countdown.codes[node.name][0] for node in condition.references}, len(counts))
        latest = np.maximum.accumulate(np.where(condition.evaluate(rows), counts, -1))
        waits = np.where(latest < 0, len(counts), counts - latest)
        chances = np.zeros((len(positions), len(counts) + 1))
        for own, belief in zip(chances, self._beliefs(fleet, positions), strict=True):
            logs = belief.log_counts
            if given_survival and np.isfinite(logs[waits > 0]).any():
                logs = np.where(waits > 0, logs, -np.inf)
            own[:] = np.bincount(waits, softmax(logs), len(own))
        return RemainingLife.from_chances(chances[:, :-1], never=chances[:, -1], horizon=horizon)
