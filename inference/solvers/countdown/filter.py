"""Filters a regression on a countdown from sums of its observations, at any step and without those before it."""

from collections.abc import Collection, Iterator
from hashlib import blake2b
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from inference.compiler.scopes import Scope, Value
from inference.evidence.fleet import Fleet
from inference.kernels.layout import MISSING
from inference.solvers.countdown.recognise import Regression
from inference.solvers.countdown.regression import correlate, log_integrals

_REMEMBERED = 1024


class Posterior(NamedTuple):
    log_likelihood: float
    constants: np.ndarray
    log_counts: np.ndarray
    """Of the count now."""


def _under_peaks(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each term as a share of the largest along the first axis, and the logarithm of that largest."""
    peaks = np.maximum(logs.max(axis=0), -np.finfo(float).max)
    return np.exp(logs - peaks), peaks


def _log_totals(shares: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """On arrays so small, scipy's logsumexp spends its time on checks."""
    with np.errstate(divide="ignore"):
        return np.log(shares.sum(axis=0)) + peaks


def log_total(logs: np.ndarray) -> float:
    return float(_log_totals(*_under_peaks(logs)))


class CountdownFilter:
    """A cell is a joint value of the constants, with a count at step 0."""

    def __init__(self, countdown: Regression) -> None:
        self.countdown, self._latest = countdown, dict[bytes, Posterior]()
        self._numbers, self._tables = dict[bytes, int](), list[tuple[np.ndarray, np.ndarray]]()
        self._precisions = np.array([prior.precision for prior in countdown.priors])
        natural = (prior.natural(means) for prior, means in zip(countdown.priors, countdown.means, strict=True))
        self._pulls, self._log_scales = map(np.array, zip(*natural, strict=True))
        self._last_information: tuple[object, np.ndarray] = None, np.empty(0)
        terms = [(place, *term) for place, sensor in enumerate(countdown.sensors) for term in sensor.terms]
        self.shifts = [(sensor, row, self._number(weights)) for sensor, row, weights in terms]
        self.products = [
            (one[0], max(one[1], other[1]), min(one[1], other[1]), self._number(one[2] * other[2]))
            for one, other in combinations_with_replacement(terms, 2)
            if one[0] == other[0]
        ]
        self.pairs = np.array([product[1:3] for product in self.products], dtype=np.int64).reshape(-1, 2)
        self.offsets = np.array([sensor.offset for sensor in countdown.sensors])
        self.noises = np.array([sensor.noise for sensor in countdown.sensors])

    def _number(self, weights: np.ndarray) -> int:
        """Equal tables of weights are kept once, and so are their equal rows."""
        if (key := weights.tobytes()) not in self._numbers:
            self._numbers[key] = len(self._tables)
            rows: dict[bytes, int] = {}
            places = np.array([rows.setdefault(row.tobytes(), len(rows)) for row in weights])
            self._tables.append((weights[np.unique(places, return_index=True)[1]], places))
        return self._numbers[key]

    def suits(self, fleet: Fleet, scopes: Collection[Scope] = ()) -> bool:
        known = {*self.countdown.codes, *(sensor.name for sensor in self.countdown.sensors)}
        is_plain = all(one.soft is None and one.power == 1 for one in fleet.observations.values())
        targets = self.countdown.codes.keys() | self.countdown.roots.keys()
        is_served = all(isinstance(scope, Value) and scope.name in targets for scope in scopes)
        return is_plain and is_served and known >= set(fleet.observations)

    def posteriors(self, fleet: Fleet, positions: np.ndarray) -> Iterator[Posterior]:
        """The latest are remembered, since a state and a remaining life are often asked of the same evidence."""
        values = np.full((fleet.timeline.size, len(self.offsets)), np.nan)
        for column, sensor in zip(values.T, self.countdown.sensors, strict=True):
            column[:] = fleet.observations[sensor.name].values[:, 0] if sensor.name in fleet.observations else np.nan
        discrete = [fleet.observations[name].values for name in self.countdown.codes if name in fleet.observations]
        heard, allowed = None, np.empty(0, dtype=bool)
        for position, step in zip(positions, fleet.timeline.places[1][positions], strict=True):
            history = slice(position - step, position + 1)
            own, codes = values[history], [column[history].tobytes() for column in discrete]
            if codes != heard:
                heard, allowed = codes, self._allowed(fleet, position - step, position)
            key = blake2b(own.tobytes() + np.packbits(allowed).tobytes()).digest()
            if key not in self._latest:
                if len(self._latest) >= _REMEMBERED:
                    del self._latest[next(iter(self._latest))]
                self._latest[key] = self._marginals(own, allowed)
            yield self._latest[key]

    def _marginals(self, values: np.ndarray, allowed: np.ndarray) -> Posterior:
        logs, counts = np.where(allowed, self.countdown.log_prior, -np.inf), np.flatnonzero(allowed.any(axis=0))
        span = slice(counts[0], counts[-1] + 1)
        logs[:, span] += self._log_likelihoods(values - self.offsets, span)
        shares, peaks = _under_peaks(logs)
        by_start = _log_totals(shares, peaks)
        total, steps = log_total(by_start), min(len(values), len(by_start))
        by_count = np.concatenate([[log_total(by_start[:steps])], by_start[steps:], np.full(steps - 1, -np.inf)])
        return Posterior(total, shares @ np.exp(peaks - total), by_count - total)

    def _allowed(self, fleet: Fleet, first: int, last: int) -> np.ndarray:
        """The cells that agree with a unit's discrete evidence."""
        allowed, counts, ends = np.isfinite(self.countdown.log_prior), np.arange(self.countdown.shape[1]), []
        for name in (name for name in self.countdown.codes if name in fleet.observations):
            codes, seen = self.countdown.codes[name], fleet.observations[name].values[first : last + 1]
            steps = np.flatnonzero(seen != MISSING)[:, None]
            implied = codes[:, 0] if name in self.countdown.constants else codes[0, np.maximum(counts - steps, 0)]
            agrees = implied == seen[steps]
            ends.append((name, steps, agrees[:, :, None] if name in self.countdown.constants else agrees[:, None]))
            allowed = allowed & ends[-1][2].all(axis=0)
        if allowed.any():
            return allowed
        allowed = np.isfinite(self.countdown.log_prior)
        heard = sorted(
            (int(step[0]), place, row) for place, (_, steps, _) in enumerate(ends) for row, step in enumerate(steps)
        )
        for step, place, row in heard:
            allowed = allowed & ends[place][2][row]
            if not allowed.any():
                raise fleet.timeline.impossible(first + step, ends[place][0])
        raise AssertionError("evidence that rules out every cell together does so at some step")

    def _log_likelihoods(self, values: np.ndarray, span: slice) -> np.ndarray:
        seen = ~np.isnan(values.T)
        known = np.where(seen, values.T, 0.0)
        scores, shift = known / self.noises[:, None], self._pulls[:, :, span].copy()
        constant = -((known * scores).sum() + seen.sum(axis=1) @ np.log(2 * np.pi * self.noises)) / 2
        for sensor, row, table in self.shifts:
            shift[:, row] += self._summed(table, scores[sensor], span)
        integrals = log_integrals(self._precisions, self.pairs, self._information(seen, span), shift)
        return integrals + self._log_scales[:, span] + constant

    def _summed(self, table: int, data: np.ndarray, span: slice) -> np.ndarray:
        """For each cell, the sum over the steps of a weight times the data."""
        (weights, places), columns = self._tables[table], np.arange(span.start - len(data) + 1, span.stop)
        stretch = weights.take(columns, axis=1, mode="clip")
        return correlate(stretch, np.array([data], dtype=float), span.stop - span.start)[0][places]

    def _information(self, seen: np.ndarray, span: slice) -> np.ndarray:
        """It depends only on which observations are there, as to which sensors and successive units often agree."""
        (last, information), key = self._last_information, (seen.tobytes(), span.start, span.stop)
        if key == last:
            return information
        information = np.empty((self.countdown.shape[0], len(self.products), span.stop - span.start))
        series: dict[tuple[int, bytes], np.ndarray] = {}
        for place, (sensor, _, _, table) in enumerate(self.products):
            if (own := (table, seen[sensor].tobytes())) not in series:
                series[own] = self._summed(table, seen[sensor], span)
            np.divide(series[own], self.noises[sensor], out=information[:, place])
        self._last_information = key, information
        return information
