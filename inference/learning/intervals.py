"""Standard errors and intervals of numbers, from their errors on a scale where those are close to normal."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from inference.learner import Range

_NEXT_TO_NONE = 1e-3
"""Less than this many events is an estimate on the boundary."""
_WIDEST = {Range.PROBABILITY: np.pi / 2, Range.POSITIVE: 5.0}
"""A spread beyond these says nothing: the second is a factor of 150."""
_LIMITS = {Range.REAL: (-np.inf, np.inf), Range.PROBABILITY: (0.0, 1.0)}


def steadied(numbers: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """Logarithms of positive numbers, angles of probabilities, and square roots of rates."""
    with np.errstate(divide="ignore", invalid="ignore"):
        forms = np.log(numbers), np.arcsin(np.sqrt(numbers.clip(0, 1))), np.sqrt(numbers)
    return np.select([ranges == Range.POSITIVE, ranges == Range.PROBABILITY, ranges == Range.RATE], forms, numbers)


def intervals(numbers: np.ndarray, ranges: np.ndarray, spreads: np.ndarray, level: float) -> pd.DataFrame:
    """`spreads` are the standard errors of the `steadied` numbers. An infinite one gives the whole range."""
    reach = ndtri((1 + level) / 2)
    rows = [
        _interval(number, kind, spread, reach) for number, kind, spread in zip(numbers, ranges, spreads, strict=True)
    ]
    table = pd.DataFrame(rows, columns=["std_error", "lower", "upper"], dtype=float)
    table.insert(0, "estimate", numbers)
    return table


def _interval(number: float, kind: Range, spread: float, reach: float) -> tuple[float, float, float]:
    if not spread < _WIDEST.get(kind, np.inf):
        return np.inf, *_LIMITS.get(kind, (0.0, np.inf))
    if kind == Range.REAL or not spread:
        return spread, number - reach * spread, number + reach * spread
    if kind == Range.POSITIVE:
        with np.errstate(over="ignore"):
            return number * spread, number * np.exp(-reach * spread), number * np.exp(reach * spread)
    return _score_interval(number, kind == Range.PROBABILITY, spread, reach)


def _score_interval(number: float, is_share: bool, spread: float, reach: float) -> tuple[float, float, float]:
    """Wilson's, for as many trials as would give this spread. With no event, each trial adds half the curvature."""
    variance = max(number * (1 - number), 0.0) if is_share else number
    trials = 1 / (4 * spread**2)
    error = max(np.sqrt(variance / trials), np.sqrt(2) * spread**2)
    error = min(error, 0.5) if is_share else error
    if variance * trials < _NEXT_TO_NONE:
        trials *= 2
    pull = reach**2 / trials
    half_width = np.sqrt(pull * variance + pull**2 / 4)
    low, high = (number + pull / 2 + np.array([-half_width, half_width])) / (1 + pull * is_share)
    return error, float(np.clip(low, 0, number)), max(min(high, 1.0) if is_share else high, number)
