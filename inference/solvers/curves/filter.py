"""The posterior of a network that follows a curve, at any step and without those before it."""

from collections.abc import Iterator
from hashlib import blake2b
from typing import NamedTuple

import numpy as np

from dbn_engine.internal import Rows
from inference.compiler.structure import Phase
from inference.evidence.fleet import Fleet
from inference.kernels.layout import MISSING
from inference.solvers.curves.algebra import Errors, Regressions
from inference.solvers.curves.recognise import Curves

_REMEMBERED, _UNDERFLOW = 2048, -700


class Posterior(NamedTuple):
    """`constants` has the marginals of each, and `allowed` a bit for each count at step 0 that the evidence allows."""

    log_likelihood: float
    constants: list[np.ndarray]
    allowed: np.ndarray


class _Cells(NamedTuple):
    """The posterior of the cells whose first constant is among the `shapes`: their `shares`, times its factor."""

    posterior: Posterior
    shapes: np.ndarray
    factors: np.ndarray
    shares: np.ndarray
    regressions: Regressions


class CurveFilter:
    """A cell is a joint value of the four constants."""

    def __init__(self, curves: Curves) -> None:
        self.curves = curves
        self._columns = np.column_stack([curves.basis, -curves.offsets])
        self._latest = dict[bytes, Posterior]()
        self._prior: tuple[object, np.ndarray, np.ndarray] = None, np.empty(0), np.empty(0)

    def suits(self, fleet: Fleet) -> bool:
        """What is drawn in each step must be given wherever the sensor is."""
        curves, seen = self.curves, fleet.observations
        known = {curves.sensor, *curves.of_count, *curves.timed, *curves.drawn}
        if not known >= seen.keys() or not all(one.soft is None and one.power == 1 for one in seen.values()):
            return False
        if curves.sensor not in seen or not (is_read := seen[curves.sensor].present).any():
            return True
        return all(name in seen and seen[name].present[is_read].all() for name in curves.drawn)

    def posteriors(self, fleet: Fleet, positions: np.ndarray) -> Iterator[Posterior]:
        """The latest are remembered, since several things are often asked of the same evidence."""
        for position in positions:
            seen, inputs = self._history(fleet, position)
            parts = [*seen.values(), *inputs.columns.values(), np.array(list(seen))]
            key = blake2b(b"".join(part.tobytes() for part in parts)).digest()
            if key not in self._latest:
                if len(self._latest) >= _REMEMBERED:
                    del self._latest[next(iter(self._latest))]
                self._latest[key] = self._cells(fleet, position).posterior
            yield self._latest[key]

    def counts(self, posterior: Posterior, step: int) -> np.ndarray:
        """The distribution of the countdown at the posterior's step."""
        table = self.curves.starts
        allowed = np.unpackbits(posterior.allowed)[: table.shape[1]]
        agreement = table @ allowed
        starts = (posterior.constants[0] / np.where(agreement > 0, agreement, 1)) @ table * allowed
        return np.bincount(np.maximum(np.arange(len(starts)) - step, 0), starts, len(starts))

    def draws(self, fleet: Fleet, position: int, steps: int, count: int) -> np.ndarray:
        """Curves from the posterior, without their errors, by draw and step."""
        curves, cells = self.curves, self._cells(fleet, position)
        totals = np.cumsum(cells.factors[:, None, None, None] * cells.shares)
        picked = np.searchsorted(totals, (np.arange(count) + 0.5) / count)
        shape, spread, noise, like = np.unravel_index(picked, cells.shares.shape)
        moments = cells.regressions.posteriors(shape, curves.means[like], curves.spreads[spread], curves.noises[noise])
        scores = np.random.default_rng(0).standard_normal((count, moments.shape[2], 1))
        scores[:, -1] = 1
        phases = curves.codes(curves.phase, steps)[:steps, cells.shapes[shape]].T
        return curves.offsets[phases] + (curves.basis[phases] @ (moments @ scores))[:, :, 0]

    def _history(self, fleet: Fleet, position: int) -> tuple[dict[str, np.ndarray], Rows]:
        """A unit's evidence up to a position, and its inputs at step 0."""
        first = position - fleet.timeline.places[1][position]
        seen = {name: one.values[first : position + 1] for name, one in fleet.observations.items()}
        return seen, fleet.input_rows(self.curves.structure.inputs_read[Phase.FIRST], np.array([first]))

    def _log_prior(self, inputs: Rows) -> tuple[np.ndarray, np.ndarray]:
        """With the values of the first constant that it allows."""
        if self._prior[0] != (key := [column.tobytes() for column in inputs.columns.values()]):
            logs = self.curves.log_prior(inputs)
            self._prior = key, logs, np.isfinite(logs).any(axis=(1, 2, 3))
        return self._prior[1:]

    def _agreeing(self, seen: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray, float]:
        """Of the discrete evidence: the counts at step 0 that agree, and its probability by the first constant.

        The log-probability of the variables that are drawn in each step comes apart.
        """
        curves, (size, longest) = self.curves, self.curves.starts.shape
        allowed, is_possible, log_drawn = np.ones(longest, dtype=bool), np.ones(size, dtype=bool), 0.0
        for name in seen.keys() - {curves.sensor}:
            steps = np.flatnonzero(seen[name] != MISSING)
            codes = seen[name][steps, None]
            if name in curves.of_count:
                counts = np.maximum(np.arange(longest) - steps[:, None], 0)
                allowed &= (curves.of_count[name][counts] == codes).all(axis=0)
            elif name in curves.timed:
                is_possible &= (curves.codes(name, len(seen[name]))[steps] == codes).all(axis=0)
            else:
                with np.errstate(divide="ignore"):
                    log_drawn += np.log(curves.drawn[name][codes]).sum()
        return allowed, (curves.starts @ allowed) * is_possible, log_drawn

    def _cells(self, fleet: Fleet, position: int) -> _Cells:
        curves, (seen, inputs) = self.curves, self._history(fleet, position)
        (prior, is_possible), (allowed, agreement, log_drawn) = self._log_prior(inputs), self._agreeing(seen)
        shapes = np.flatnonzero((agreement > 0) & is_possible)
        if not len(shapes) or np.isinf(log_drawn):
            raise fleet.timeline.impossible(position, min(seen.keys() - {curves.sensor}))
        values = seen.get(curves.sensor, np.empty((0, 1)))[:, 0]
        steps = np.flatnonzero(~np.isnan(values))
        phases = curves.codes(curves.phase, len(values) + 1)[np.ix_(steps, shapes)]
        drawn = tuple(seen[name][steps] if len(steps) else steps for name in curves.drawn)
        variances, weights = (np.broadcast_to(one[drawn], len(steps)) for one in (curves.variances, curves.weights))
        errors = Errors(steps, variances, weights, curves.persistence)
        columns = self._columns.take(phases, axis=0)
        columns[:, :, -1] += values[steps, None]
        regressions = Regressions(columns, errors)
        logs = regressions.log_likelihoods(curves.means, curves.spreads, curves.noises)
        logs += prior[shapes]
        peaks = logs.reshape(len(shapes), -1).max(axis=1)
        logs -= peaks[:, None, None, None]
        # What would underflow is slow to work out, and cannot show in a sum with 1.
        shares = np.exp(logs, out=np.zeros(logs.shape), where=logs > _UNDERFLOW).reshape(len(shapes), -1)
        peaks += np.log(agreement[shapes])
        peak = peaks.max()
        factors, sums = np.exp(peaks - peak), shares.sum(axis=1)
        total = factors @ sums
        factors /= total
        others = (factors @ shares).reshape(logs.shape[1:])
        marginals = [np.bincount(shapes, factors * sums, len(agreement))]
        marginals += [others.sum(axis=axes) for axes in ((1, 2), (0, 2), (0, 1))]
        posterior = Posterior(float(peak + np.log(total) + log_drawn), marginals, np.packbits(allowed))
        return _Cells(posterior, shapes, factors, shares.reshape(logs.shape), regressions)
