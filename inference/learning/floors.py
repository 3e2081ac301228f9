"""The least variance that learning allows. Without one, a normal could collapse onto a point of infinite density."""

from math import isqrt

import numpy as np

USUAL_SHARE, LEAST_SHARE = 1e-6, 1e-12
"""Of the variance of all observations. The second is for noise whose size their values do not show."""
_ROUNDING = 16 * np.finfo(float).eps
_SHORTEST_RUN = 4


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
