"""A ridge penalty for each block of coefficients, chosen by leaving out each unit in turn.

No fit is repeated. About a pilot fit the log-likelihood is taken as quadratic, and leaving out a unit moves the
coefficients by one Newton step. With the information H, the penalties P and a score s for each unit, the held-out
log-likelihood is then the fitted one less the sum of s' (H + P)^-1 s. No folds are dealt, so the order and the names
of the units cannot matter.

Penalties are vectors with an entry for each coefficient: the fit maximises the log-likelihood less half the sum of
penalty times coefficient squared, and an infinite one holds its coefficient at 0. The design's coefficients come
first. Any that follow them are the model's own, and are not penalised.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from networks.covariates.design import Block
from networks.covariates.term import CURVED

_LEAST_PENALTY = 0.25
"""A prior standard deviation of 2 in the log speed. It only keeps a category with no failures finite."""
_ADDED = np.append(0, np.logspace(-1, 8, 73))
_PRICE, _PRICE_OF_A_CURVE = 1.0, 5.0
"""The held-out log-likelihood that a block must gain to be kept. The best of many penalties gains a little by luck."""
_FREE_SWEEPS, _MOST_SWEEPS = 2, 12
_NO_INFORMATION = 1e-8


@dataclass(frozen=True)
class Pilot:
    """A log-likelihood, with no penalty in it, about some `coefficients`. `scatter` is the sum of s s' over units."""

    coefficients: np.ndarray
    gradient: np.ndarray
    information: np.ndarray
    scatter: np.ndarray

    @staticmethod
    def of(
        coefficients: np.ndarray, scores: np.ndarray, information: np.ndarray, counts: np.ndarray | None = None
    ) -> "Pilot":
        """`scores` has a row for each unit or fold, or for `counts` like units.

        A fit bends towards the few units of a rare category until their scores vanish, which hides what leaving them
        out would cost. So in no direction is the scatter taken to be less than the information, its expected value.
        """
        counts = np.ones(len(scores)) if counts is None else counts
        gradient = counts @ scores
        scatter = scores.T @ (counts[:, None] * scores) - np.outer(gradient, gradient) / counts.sum()
        sizes, axes = np.linalg.eigh((information + information.T) / 2)
        sizes = np.maximum(sizes, _NO_INFORMATION)
        information = (axes * sizes) @ axes.T
        root = np.sqrt(sizes + _LEAST_PENALTY)
        excess, directions = np.linalg.eigh((axes / root).T @ (scatter - information) @ (axes / root))
        directions = (axes * root) @ directions
        scatter = information + (directions * np.maximum(excess, 0)) @ directions.T
        return Pilot(np.asarray(coefficients, dtype=float), gradient, information, scatter)

    def inverse(self, penalties: np.ndarray) -> np.ndarray:
        """Of the penalised information, with zeros for the coefficients that are held at 0."""
        free = np.ix_(*[np.isfinite(penalties)] * 2)
        inverse = np.zeros(self.information.shape)
        inverse[free] = np.linalg.inv((self.information + np.diag(penalties))[free])
        return inverse

    def solved(self, penalties: np.ndarray) -> np.ndarray:
        """The coefficients under these penalties, by one Newton step."""
        return self.inverse(penalties) @ self._pull

    def held_out(self, penalties: np.ndarray) -> float:
        """The sum of each unit's log-likelihood under a fit to the others, less the pilot's own log-likelihood."""
        move = self.solved(penalties) - self.coefficients
        fitted = self.gradient @ move - move @ self.information @ move / 2
        return float(fitted) - self.freedom(penalties)

    def freedom(self, penalties: np.ndarray) -> float:
        """The effective number of coefficients: by how much the fitted log-likelihood exceeds the held-out one."""
        return float((self.inverse(penalties) * self.scatter).sum())

    def covariance(self, penalties: np.ndarray, robust: bool = False) -> np.ndarray:
        """That of the posterior. If `robust`, it grows as far as units differ more than the model allows."""
        inverse = self.inverse(penalties)
        return inverse + inverse @ (self.scatter - self.information) @ inverse if robust else inverse

    @property
    def _pull(self) -> np.ndarray:
        return self.gradient + self.information @ self.coefficients

    def _gains(self, penalties: np.ndarray, columns: slice, added: np.ndarray) -> np.ndarray:
        """What each addition to one block's penalty gains in `held_out`, by Woodbury's identity."""
        inverse = self.inverse(penalties)
        coefficients = inverse @ self._pull
        variances, axes = np.linalg.eigh(inverse[columns, columns])
        reach = inverse[:, columns] @ axes
        with np.errstate(divide="ignore"):
            weights = 1 / (variances + 1 / added[:, None])
        moves = -weights * (coefficients[columns] @ axes)
        slope = (self._pull - self.information @ coefficients) @ reach
        fitted = moves @ slope - ((moves @ (reach.T @ self.information @ reach)) * moves).sum(axis=1) / 2
        return fitted + weights @ (reach * (self.scatter @ reach)).sum(axis=0)


def pilot_penalties(blocks: Sequence[Block], size: int) -> np.ndarray:
    """Those under which to make a pilot fit of so many coefficients in all."""
    penalties = np.zeros(size)
    for block in blocks:
        penalties[block.columns] = _LEAST_PENALTY
    return penalties


def price(block: Block) -> float:
    return _PRICE_OF_A_CURVE if block.kind == CURVED else _PRICE


def choose_penalties(pilot: Pilot, blocks: Sequence[Block]) -> np.ndarray:
    """Those with the best held-out likelihood, found block by block."""
    penalties = pilot_penalties(blocks, len(pilot.coefficients))
    added = np.append(_ADDED, np.inf)
    for sweep in range(_MOST_SWEEPS):
        before = penalties.copy()
        for block in sorted(blocks, key=lambda block: (block.kind != CURVED, block.covariate)):
            penalties[block.columns] = _LEAST_PENALTY
            gains = pilot._gains(penalties, block.columns, added)
            if sweep >= _FREE_SWEEPS:
                gains[-1] += price(block)
            penalties[block.columns] += added[gains.argmax()]
        if sweep >= _FREE_SWEEPS and np.array_equal(before, penalties):
            break
    return penalties


def interval_penalties(penalties: np.ndarray, blocks: Sequence[Block]) -> np.ndarray:
    """Those of the fit that intervals come from: next to none, but a curve that was dropped stays out.

    An interval about a shrunk effect closes in on 0 with it, and so misses real effects that are small. That of the
    unshrunk effect covers an effect of any size.
    """
    least = pilot_penalties(blocks, len(penalties))
    for block in blocks:
        if block.kind == CURVED and np.isinf(penalties[block.columns]).all():
            least[block.columns] = np.inf
    return least


def predictive_covariance(
    pilot: Pilot, penalties: np.ndarray, blocks: Sequence[Block], robust: bool = False
) -> np.ndarray:
    """For predictions and draws about the shrunk coefficients.

    Cross-validation cannot tell an effect of one standard error from none, so no prior is taken for narrower.
    """
    loosest = interval_penalties(penalties, blocks)
    unshrunk = pilot.inverse(loosest)
    capped = penalties.copy()
    for block in blocks:
        if np.isfinite(loosest[block.columns]).all():
            precision = np.diag(np.linalg.inv(unshrunk[block.columns, block.columns])).mean()
            capped[block.columns] = np.minimum(penalties[block.columns], precision)
    return pilot.covariance(capped, robust)
