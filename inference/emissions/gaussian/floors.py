"""The least variance that learning allows. Without one, a normal could collapse onto a point of infinite density."""

from math import isqrt

import numpy as np

from dbn_engine.internal import GaussianValues

USUAL_SHARE, LEAST_SHARE = 1e-6, 1e-12
"""Of the variance of all observations. The second is for noise whose size their values do not show."""
_ROUNDING = 16 * np.finfo(float).eps
_SHORTEST_RUN = 4


def floors_of(declared: GaussianValues, values: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """For each component of a Gaussian, from its observations and their spread, or else its declared spread."""
    if declared.learning.floor:
        return np.full(len(scale), declared.learning.floor)
    if declared.weights.size:
        floors = LEAST_SHARE * scale**2
    elif np.isnan(values).all():
        floors = USUAL_SHARE * scale**2
    elif declared.diagonal:
        floors = variance_floors(values)
    else:
        floors = np.minimum(variance_floors(values), _thinnest_share(values, scale) * scale**2)
    # Rows that are all alike are mere placeholders, in no particular unit.
    return floors if declared.is_flat else _below(floors, declared)


def _thinnest_share(values: np.ndarray, scale: np.ndarray) -> float:
    """Sensors that nearly agree vary far less in their difference than either does alone."""
    whole = values[~np.isnan(values).any(axis=1)]
    if len(whole) <= len(scale):
        return np.inf
    scores = (whole - whole.mean(axis=0)) / scale
    variances = np.linalg.eigvalsh(scores.T @ scores / len(scores))
    return float(variances[variances > LEAST_SHARE / 100].min(initial=np.inf)) / 100


def _below(floors: np.ndarray, declared: GaussianValues) -> np.ndarray:
    """Lowered until they allow the declared covariances, since lifting those could lower the likelihood."""
    cov = declared.cov[~declared.fixed]
    variances = np.einsum("kdd->kd", cov)
    floors = np.minimum(floors, variances.min(axis=0, where=variances > 0, initial=np.inf))
    least = np.linalg.eigvalsh(cov / np.sqrt(np.outer(floors, floors)))
    is_definite = least[:, 0] > LEAST_SHARE * least[:, -1]
    return floors * least[is_definite, 0].min(initial=1.0)


def variance_floors(values: np.ndarray) -> np.ndarray:
    """One for each column of observations, with NaN for a gap. It follows the column's unit and ignores its offset.

    It is a millionth of the column's variance, or less where the values hold a cluster tighter than that. A column
    that never varies has the floor of one whose variance is 1.
    """
    return np.array([_floor(np.sort(column[~np.isnan(column)])) for column in values.T])


def _floor(ordered: np.ndarray) -> float:
    """The tightest run of neighbouring values bounds the spread of any cluster that is at least as numerous."""
    if not len(ordered):
        return USUAL_SHARE
    is_new = np.diff(ordered, prepend=-np.inf) > _ROUNDING * np.abs(ordered).max()
    firsts = np.flatnonzero(is_new)
    if len(firsts) == 1:
        return USUAL_SHARE
    run = max(isqrt(len(ordered)), _SHORTEST_RUN)
    # Repeats fill half a run at most, since one repeated value is the very collapse to prevent.
    repeats = np.minimum(np.diff(firsts, append=len(ordered)), run // 2)
    kept = np.repeat(ordered[firsts], repeats)
    tightest = (kept[run - 1 :] - kept[: 1 - run]).min(initial=np.inf)
    return float(min(USUAL_SHARE * ordered.var(), (tightest / 10) ** 2))
