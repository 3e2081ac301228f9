"""Keeps wild values from spoiling the scaling of sensors and their baselines. The models still see them."""

import numpy as np
import pandas as pd

_NEIGHBOURS = 5
_WILD_RANGES = 3.0
"""How far from its neighbours a wild value lies, in ranges of the middle 80% of its sensor's values."""
_LEAST_RANGE = 0.01
"""For a sensor that hardly ever changes, as a share of its level."""
_WILD_SCORES = 12.0
"""How far from a unit's other first values a wild one lies, in the fleet's standard deviations.

The rarer of a coarse sensor's two levels lies within that, unless it is under 1% of the values.
"""
_USUAL_SHARE = 0.01
"""Of a sensor that hardly ever changes, a value that comes so often is one of its levels."""


def departures(scores: pd.DataFrame, units: np.ndarray) -> pd.DataFrame:
    """How far each value is from the median of those around it."""
    medians = scores.groupby(units).rolling(_NEIGHBOURS, min_periods=1, center=True).median().droplevel(0)
    return (scores - medians.reindex(scores.index)).abs()


def are_wild(observations: pd.DataFrame, regimes: np.ndarray, units: np.ndarray) -> pd.DataFrame:
    low, middle, high = (observations.groupby(regimes).transform("quantile", share) for share in (0.1, 0.5, 0.9))
    ranges = (high - low).where(high > low, _LEAST_RANGE * middle.abs())
    scores = (observations - middle) / ranges.where(ranges > 0)
    if not (is_far := scores.abs() > _WILD_RANGES).any(axis=None):
        return is_far
    for sensor in is_far.columns[is_far.any()]:
        values = observations[sensor]
        is_rare = values.map(values.value_counts()) <= max(_USUAL_SHARE * len(values), _NEIGHBOURS)
        is_far[sensor] &= is_rare | (high[sensor] > low[sensor])
    return is_far & (departures(scores, units) > _WILD_RANGES)


def baselines(scores: pd.DataFrame, units: pd.Series, count: int) -> pd.DataFrame:
    """The mean of each unit's first `count` scores, or of those so far; but for those far from their median."""
    is_early = scores.notna() & (scores.notna().groupby(units).cumsum() <= count)
    counts = is_early.groupby(units).cumsum()
    means = scores.where(is_early, 0.0).groupby(units).cumsum() / counts.where(counts > 0)
    early = scores.where(is_early).groupby(units)
    ranges = (early.max() - early.min()).stack()
    for unit, sensor in ranges.index[ranges > _WILD_SCORES]:
        rows = scores.index[early.indices[unit]]
        values = scores.loc[rows, sensor][is_early.loc[rows, sensor]]
        tamed = [_tame_mean(values.to_numpy()[: end + 1]) for end in range(len(values))]
        means.loc[rows, sensor] = pd.Series(tamed, values.index).reindex(rows).ffill()
    return means


def _tame_mean(values: np.ndarray) -> float:
    """Of two middle values, the median is the one nearer to the fleet's mean."""
    ordered = np.sort(values)
    median = min(ordered[(len(values) - 1) // 2], ordered[len(values) // 2], key=abs)
    return float(values[np.abs(values - median) <= _WILD_SCORES].mean())
