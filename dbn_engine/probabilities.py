"""What rounding may do to probabilities. Whoever takes some from a user mends them here, then checks them strictly."""

from typing import Any

import numpy as np

SUM_TOLERANCE = 1e-9
"""A row this near to 1 keeps its bits."""
_SIXTH_DECIMAL = 5.01e-7
_MOST_ROUNDING = 1e-5


def without_noise(values: Any) -> np.ndarray:
    """With 0 for what arithmetic left just below it, as in 1 - 0.9 - 0.1. Positive numbers stay, however small."""
    values = np.array(values, dtype=float)
    near = np.flatnonzero((values < 0) & (values > -1e-6))
    small = values.flat[near]
    values.flat[near[(small > -1e-13) | (small.astype(np.float32) == small)]] = 0
    return values


def rescaled(entries: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Rows laid end to end, each scaled to 1 if float32 or six decimals would explain its sum. Others stay wrong."""
    with np.errstate(over="ignore", invalid="ignore"):
        sums = np.add.reduceat(entries, starts)
    allowed = np.minimum(np.add.reduceat(entries != 0, starts, dtype=int) * _SIXTH_DECIMAL, _MOST_ROUNDING)
    is_rounded = (np.abs(sums - 1) > SUM_TOLERANCE) & (np.abs(sums - 1) <= allowed)
    return entries / np.repeat(np.where(is_rounded, sums, 1), np.diff(starts, append=len(entries)))


def mended(values: Any) -> np.ndarray:
    """Distributions along the last axis, without the marks of rounding. A true mistake is left for the caller."""
    values = without_noise(values)
    if not (values.size and values.ndim):
        return values
    return rescaled(values.ravel(), np.arange(0, values.size, values.shape[-1])).reshape(values.shape)


def is_distribution(values: Any) -> bool:
    """Whether each row along the last axis is one, but for rounding."""
    rows = mended(values)
    return bool(rows.size and (rows >= 0).all() and (np.abs(rows.sum(axis=-1) - 1) <= SUM_TOLERANCE).all())
