"""Accelerated failure time: covariates divide the time scale of each spell by its speed of wear."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from networks.covariates.design import Block
from networks.covariates.shrinkage import (
    Pilot,
    choose_penalties,
    interval_penalties,
    pilot_penalties,
    predictive_covariance,
    price,
)
from networks.covariates.term import CURVED
from networks.lifetimes.estimation import FLAT, Estimate, at_bounds
from networks.lifetimes.families import Family
from networks.lifetimes.spells import Spells

_DIFFERENCE = 3e-4
_MOST_ITERATIONS, _MOST_HALVINGS = 300, 30
_LONGEST_MOVE = 2.0
_SETTLED, _NEARLY_SETTLED = 1e-9, 1e-4
"""In squared standard errors from the maximum. The second will do where rounding hides any further rise."""
_FAILURES_EACH = 2
_LARGEST_BIAS = 0.5
_ROUNDS = 2
"""The likelihood is far from quadratic for a category with few failures, so penalties are chosen again at their fit."""


def spread_bias(spells: Spells, family: Family, coefficients: float) -> float:
    """By how much maximum likelihood understates the logarithm of the spread of lives, with so many coefficients.

    For a lognormal with no censoring this is the usual loss of degrees of freedom, to first order. A coefficient
    costs less where most units still run, since it then fits counts of failures more than their ages.
    """
    if len(family.bounds) == 1:
        return 0.0
    of_coefficients = max(coefficients, 0) / (2 * np.sqrt(spells.failures * max(spells.units, spells.failures)))
    return float(min(1 / spells.failures + of_coefficients, _LARGEST_BIAS))


@dataclass(frozen=True)
class Regression:
    """A point is the coefficients of the `matrix`, then the logarithms of the family's parameters.

    Those are for ages over exp(`log_unit`).
    """

    spells: Spells
    family: Family
    matrix: np.ndarray
    log_unit: float

    def plain(self) -> Estimate:
        """By maximum likelihood."""
        start = self._start()
        penalties = np.zeros(len(start))
        point, is_maximum, pilot = self._maximised(start, penalties)
        if pilot is None:
            return self._estimate(point, is_maximum)._replace(freedom=self._width)
        covariance = pilot.inverse(penalties)
        found = self._estimate(point, is_maximum)
        return found._replace(covariance=covariance, unshrunk=(point, covariance), freedom=self._width)

    def shrunk(self, blocks: Sequence[Block]) -> Estimate:
        """With penalties by cross-validation over units."""
        start = self._start()
        penalties = pilot_penalties(blocks, len(start))
        point, is_maximum, pilot = start, False, None
        if self._can_carry(self._width):
            point, is_maximum, pilot = self._maximised(start, penalties)
        if pilot is None:
            penalties = np.where(penalties > 0, np.inf, 0)
            point, is_maximum, pilot = self._maximised(start, penalties)
        if pilot is None:
            return self._estimate(point, is_maximum)
        for _ in range(_ROUNDS):
            pilot, penalties = self._better(pilot, penalties, choose_penalties(pilot, blocks), blocks)
        for block in sorted(blocks, key=lambda block: block.covariate):
            if block.kind == CURVED and np.isfinite(penalties[block.columns]).all():
                without = penalties.copy()
                without[block.columns] = np.inf
                pilot, penalties = self._better(pilot, penalties, without, blocks)
        loosest = interval_penalties(penalties, blocks)
        effects = pilot.freedom(loosest) - len(self.family.bounds)
        loose = (self._can_carry(effects) and self._maximised(pilot.coefficients, loosest)[2]) or pilot
        robust = self.spells.recurrent
        widening = np.exp(2 * spread_bias(self.spells, self.family, effects))
        return self._estimate(pilot.coefficients, True)._replace(
            covariance=predictive_covariance(pilot, penalties, blocks, robust),
            unshrunk=(loose.solved(loosest), widening * loose.covariance(loosest, robust)),
            freedom=max(pilot.freedom(penalties) - len(self.family.bounds), 0),
        )

    def _better(
        self, pilot: Pilot, penalties: np.ndarray, others: np.ndarray, blocks: Sequence[Block]
    ) -> tuple[Pilot, np.ndarray]:
        """The fit under the `others`, if a real refit bears out that they are better: the quadratic can mislead."""

        def worth(fit: Pilot, own: np.ndarray) -> float:
            prices = sum(price(block) for block in blocks if np.isfinite(own[block.columns]).all())
            return self._log_likelihood(fit.coefficients) - fit.freedom(own) - prices

        refit = None if np.array_equal(others, penalties) else self._maximised(pilot.coefficients, others)[2]
        if refit is None or worth(refit, others) < worth(pilot, penalties):
            return pilot, penalties
        return refit, others

    def _can_carry(self, coefficients: float) -> bool:
        """With too many for its failures, an unshrunk fit passes through them all, and is no guide to any other."""
        return self.spells.failures >= _FAILURES_EACH * coefficients

    @property
    def _width(self) -> int:
        return self.matrix.shape[1]

    def _estimate(self, point: np.ndarray, is_maximum: bool) -> Estimate:
        return Estimate(point[self._width :], self._log_likelihood(point), is_maximum, None, point[: self._width])

    def _start(self) -> np.ndarray:
        """No effects, a shape of 1, and the best of some scales up to far beyond the oldest age."""
        reach = np.log(self.spells.ages.max()) - self.log_unit
        from_scipy = np.linalg.pinv(self.family.to_scipy())
        starts = [np.append(np.zeros(self._width), from_scipy @ [0, scale]) for scale in (0, reach, reach + 3)]
        return max(starts, key=self._log_likelihood)

    def _arguments(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The logarithms of the shape, and of each spell's scale."""
        log_shape, log_scale = self.family.to_scipy() @ point[self._width :]
        return log_shape, log_scale + self.log_unit - self.matrix @ point[: self._width]

    def _log_likelihood(self, point: np.ndarray) -> float:
        log_shape, log_scales = self._arguments(point)
        total = self.spells.log_likelihood(self.family.in_scipy, np.exp(log_shape), log_scales)
        return total if np.isfinite(total) else -np.inf

    def _maximised(self, start: np.ndarray, penalties: np.ndarray) -> tuple[np.ndarray, bool, Pilot | None]:
        """By Newton's method: the point, whether it is a maximum, and the likelihood about it if that is not flat."""
        is_free = np.isfinite(penalties)
        point = start * is_free
        for _ in range(_MOST_ITERATIONS):
            with np.errstate(all="ignore"):
                scores, information = self._derivatives(point)
            if not np.isfinite(information).all() or at_bounds(point[self._width :], np.log(self.family.bounds)).any():
                break
            slope = (self.spells.count @ scores)[is_free] - penalties[is_free] * point[is_free]
            sizes, axes = np.linalg.eigh((information + np.diag(penalties))[np.ix_(is_free, is_free)])
            move = np.zeros(len(point))
            move[is_free] = axes @ (slope @ axes / np.maximum(np.abs(sizes), FLAT**2))
            distance = slope @ move[is_free]
            higher = None if distance < _SETTLED else self._higher(point, move, np.where(is_free, penalties, 0))
            if higher is None:
                is_maximum = bool(distance < _NEARLY_SETTLED)
                is_settled = is_maximum and sizes[0] > FLAT
                return point, is_maximum, self._pilot(point, scores, information) if is_settled else None
            point = higher
        return point, False, None

    def _higher(self, point: np.ndarray, move: np.ndarray, penalties: np.ndarray) -> np.ndarray | None:
        """The first point that is better, as the move is halved."""
        height = self._log_likelihood(point) - penalties @ point**2 / 2
        move = move / max(1, np.abs(move).max() / _LONGEST_MOVE)
        for halvings in range(_MOST_HALVINGS):
            trial = point + move / 2**halvings
            trial[self._width :] = np.clip(trial[self._width :], *np.log(self.family.bounds).T)
            if self._log_likelihood(trial) - penalties @ trial**2 / 2 > height:
                return trial
        return None

    def _derivatives(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each spell's score, and the observed information.

        A spell depends on the point only through its shape and its scale, so seven evaluations give all differences.
        """
        log_shape, log_scales = self._arguments(point)
        steps = _DIFFERENCE * np.append(1, np.fmin(self.family.spread(log_shape), 1))

        def terms(of_shape: int, of_scale: int) -> np.ndarray:
            shape = np.exp(log_shape + of_shape * steps[0])
            return self.spells.terms(self.family.in_scipy, shape, log_scales + of_scale * steps[1])

        centre = terms(0, 0)
        ahead = np.array([terms(1, 0), terms(0, 1)])
        behind = np.array([terms(-1, 0), terms(0, -1)])
        bends = ahead + behind - 2 * centre
        twist = (terms(1, 1) + terms(-1, -1) - 2 * centre - bends.sum(axis=0)) / 2
        slopes = (ahead - behind) / (2 * steps[:, None])
        curvatures = (
            -self.spells.count * np.array([[bends[0], twist], [twist, bends[1]]]) / np.outer(steps, steps)[..., None]
        )
        to_scipy = self.family.to_scipy()
        scores = np.hstack([-slopes[1, :, None] * self.matrix, slopes.T @ to_scipy])
        mixed = -self.matrix.T @ curvatures[1].T @ to_scipy
        of_coefficients = self.matrix.T @ (curvatures[1, 1, :, None] * self.matrix)
        of_family = to_scipy.T @ curvatures.sum(axis=2) @ to_scipy
        return scores, np.block([[of_coefficients, mixed], [mixed.T, of_family]])

    def _pilot(self, point: np.ndarray, scores: np.ndarray, information: np.ndarray) -> Pilot:
        if (owners := self.spells.owners) is None:
            return Pilot.of(point, scores, information, self.spells.count)
        members = sparse.csr_array((np.ones(len(owners)), (owners, np.arange(len(owners)))))
        return Pilot.of(point, members @ scores, information)
