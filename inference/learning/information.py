"""The observed information of any fit.

By Fisher's identity, the gradient of the log-likelihood is that of the expected complete-data log-likelihood, which
an E-step gives exactly. Its differences give the curvature, at one E-step for each coordinate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dbn_engine import ImpossibleEvidenceError
from inference.compiler.slots import Overrides
from inference.learner import UNUSED, Coordinates
from inference.results.statistics import Expectation, Statistics

_STEP = 2e-3
"""In the standard errors that there would be if nothing were hidden."""
_WEAK, _FLAT = 0.05, 1e-5
"""Shares of the information that there would be if nothing were hidden."""
_WIDE = 0.5
"""With a standard error above this in a coordinate, the log-likelihood may be far from a parabola."""
_MOST_HALVINGS = 10
_SHORT_REACH = 0.1
_LEAST_FLAT_REACH = 10.0


class Space:
    """The coordinates of all parameters, end to end. The estimate is at 0."""

    def __init__(self, parts: Sequence[Coordinates], estimate: Overrides) -> None:
        self.parts, self.estimate = parts, estimate
        ends = np.cumsum([0, *(part.size for part in parts)]).tolist()
        self.spans = [slice(*pair) for pair in pairwise(ends)]
        self.size = ends[-1]

    def values_at(self, vector: np.ndarray) -> Overrides:
        values = dict(self.estimate)
        for part, span in zip(self.parts, self.spans, strict=True):
            if vector[span].any():
                values[part.parameter] = part.moved(values[part.parameter], vector[span])
        return values


@dataclass(frozen=True)
class Curvature:
    """Each array has a column for each direction."""

    root: np.ndarray
    """One standard error along each direction that the evidence determines."""
    axes: np.ndarray
    """The same directions, orthonormal, over the live coordinates alone."""
    reach: np.ndarray
    """Backwards and forwards along each of those, the share of a normal spread that the likelihood bears out."""
    flat: np.ndarray
    """A long way along each direction that the evidence does not determine."""
    shortfall: float
    """How far the estimate is from the maximum, in standard errors."""

    @property
    def limits_draws(self) -> bool:
        """Whether draws leave out much of the doubt: along a flat direction, or a ridge too bent to follow."""
        return bool(self.flat.size or (self.reach.max(axis=0) < _SHORT_REACH).any())


class Surface:
    """The objective around the estimate, over the live coordinates, each in units of its complete-data error."""

    def __init__(self, space: Space, expectation: Expectation) -> None:
        self.space, self.expectation = space, expectation
        self.centre = expectation(space.estimate)
        complete = np.concatenate([[], *(part.information(self.centre.totals) for part in space.parts)])
        held = np.concatenate([np.zeros(0, dtype=bool), *(part.held for part in space.parts)])
        self.live = ~held & (complete >= UNUSED)
        self.units = np.zeros(space.size)
        self.units[self.live] = np.minimum(complete[self.live] ** -0.5, 1.0)

    def vector(self, points: np.ndarray) -> np.ndarray:
        """In the space's own coordinates: a point, or one in each column."""
        vectors = np.zeros((self.space.size, *points.shape[1:]))
        vectors[self.live] = (points.T * self.units[self.live]).T
        return vectors

    def score(self, point: np.ndarray) -> np.ndarray:
        vector = self.vector(point)
        totals = self._expect(vector).totals
        pairs = zip(self.space.parts, self.space.spans, strict=True)
        scores = [part.score(vector[span], totals, self.units[span]) for part, span in pairs]
        return (np.concatenate([[], *scores]) * self.units)[self.live]

    def height(self, point: np.ndarray) -> float:
        vector = self.vector(point)
        try:
            log_likelihood = self._expect(vector).log_likelihood
        except ImpossibleEvidenceError:
            return -np.inf
        pairs = zip(self.space.parts, self.space.spans, strict=True)
        return log_likelihood + sum(part.log_prior(vector[span]) for part, span in pairs)

    def _expect(self, vector: np.ndarray) -> Statistics:
        return self.expectation(self.space.values_at(vector)) if vector.any() else self.centre


def measure(space: Space, expectation: Expectation) -> Curvature:
    surface = Surface(space, expectation)
    size = int(surface.live.sum())
    slope = surface.score(np.zeros(size))
    changes = np.reshape([slope - surface.score(step) for step in _STEP * np.eye(size)], (size, size))
    shares, axes = np.linalg.eigh((changes + changes.T) / (2 * _STEP))
    shares = _confirmed(surface, slope, shares, axes)
    is_known = shares > _FLAT
    errors = axes[:, is_known] / np.sqrt(shares[is_known])
    root = surface.vector(errors)
    reach = np.ones((2, root.shape[1]))
    for place in np.flatnonzero((shares[is_known] < _WEAK) | (np.abs(root).max(axis=0, initial=0) > _WIDE)):
        reach[:, place] = [_reach(surface, sign * errors[:, place]) for sign in (-1, 1)]
    flat = surface.vector(axes[:, ~is_known])
    flat *= np.maximum(1 / np.abs(flat).max(axis=0, initial=0), _LEAST_FLAT_REACH)
    flat = np.hstack([flat, np.eye(space.size)[:, ~surface.live]])
    return Curvature(root, axes[:, is_known], reach, flat, float(np.linalg.norm(slope @ errors)))


def _confirmed(surface: Surface, slope: np.ndarray, shares: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The weak curvatures measured again, or 0 where they do not hold.

    EM stops a little beside a ridge, and if that bends there is a curvature along it which is gone on its crest. So
    the second measure is taken after a Newton step in the strong directions.
    """
    is_strong = shares >= _WEAK
    crest = axes[:, is_strong] @ (slope @ axes[:, is_strong] / shares[is_strong])
    confirmed = np.where(is_strong, shares, 0.0)
    for place in np.flatnonzero(~is_strong & (shares > _FLAT)):
        step = _STEP * axes[:, place]
        again = (surface.score(crest - step) - surface.score(crest + step)) @ step / (2 * _STEP**2)
        if again > shares[place] / 3:
            confirmed[place] = min(again, shares[place])
    return confirmed


def _reach(surface: Surface, error: np.ndarray) -> float:
    """A parabola falls by 2 over two standard errors. The step is halved until the fall is at most twice that."""
    least = surface.height(0 * error) - 4
    for share in 0.5 ** np.arange(_MOST_HALVINGS):
        with np.errstate(all="ignore"):
            if np.abs(surface.vector(share * error)).max() <= 4 * _WIDE and surface.height(2 * share * error) >= least:
                return share
    return 0.0
