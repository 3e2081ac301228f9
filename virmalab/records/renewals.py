"""Finds the repairs that nobody marked: sudden, large and lasting returns towards the level of a new unit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from networks.internal import noise_of
from virmalab.records.gauge import WearGauge

_LEAST_DROP, _LARGE_DROP = 0.25, 0.5
_MOST_LEFT = 0.35
"""A repair takes off a large share of a life's wear; or at least the lesser share, if it leaves at most so much of
what there was. Recovery after rest does neither."""
_DEVIATIONS = 6.0
_NEARBY = 15


def find_renewals(
    gauge: WearGauge, wear: np.ndarray, life: np.ndarray, failures: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each record: whether it is the first after a repair, and whether it is a last one that may be."""
    is_renewed = np.zeros(len(wear), dtype=bool)
    is_possible = np.zeros(len(wear), dtype=bool)
    width = int(np.clip(np.ceil((_DEVIATIONS * gauge.noise / _LEAST_DROP) ** 2 * np.pi), 3, _NEARBY))
    seen = pd.Series(wear).dropna()
    falls = seen.groupby(life[seen.index]).cummax() - seen
    seen = seen[np.isin(life[seen.index], life[falls.index[falls > _LEAST_DROP]])]
    failures_so_far = np.cumsum(failures)
    for _, own in seen.groupby(life[seen.index]):
        failures_before = (failures_so_far - failures)[own.index]
        for place in _renewals(gauge, own, failures_before, width):
            (is_renewed if place < len(own) - 1 else is_possible)[own.index[place]] = True
    return is_renewed, is_possible


def _renewals(gauge: WearGauge, wear: pd.Series, failures_before: np.ndarray, width: int) -> Iterator[int]:
    values = wear.to_numpy()
    before = wear.rolling(width, min_periods=1).median().shift().to_numpy()
    after = wear[::-1].rolling(width, min_periods=1).median().to_numpy()[::-1]
    start = 0
    for candidate in np.flatnonzero(before - after > _LEAST_DROP).tolist():
        if candidate <= start:
            continue
        low = max(candidate - width, start)
        half = (before[candidate] - after[candidate]) / 2
        sides = np.clip(values[low : candidate + width] - after[candidate] - half, -half, half)
        place = low + 1 + int(np.cumsum(sides)[:-1].argmax())
        has_failed = failures_before[place] > failures_before[start]
        if _is_repair(gauge, values[start:place], values[place:], width, has_failed):
            yield place
            start = place


def _is_repair(gauge: WearGauge, past: np.ndarray, coming: np.ndarray, width: int, has_failed: bool) -> bool:
    if len(past) < 2 and not has_failed:
        return False
    # Where records are few, a unit wears much between them, so those on each side are carried to the repair.
    pace = np.clip(np.median(past[-width:]) - np.median(past[:width]), 0, 1) / max(len(past) - width, 1)
    last, first = past[-width:], coming[:width]
    last, first = last + pace * np.arange(len(last))[::-1], first - pace * np.arange(len(first))
    before = max(np.quantile(last, 0.5, method="lower"), past[-1] if has_failed else -np.inf)
    after = np.quantile(first, 0.5, method="higher")
    drop, halfway = before - after, (before + after) / 2
    noise = np.nanmax([gauge.noise, noise_of(past[-_NEARBY:]), noise_of(coming[:_NEARBY])])
    least = max(_LEAST_DROP, _DEVIATIONS * noise * np.sqrt(np.pi / 2 * (1 / len(last) + 1 / len(first))))
    new = np.clip(np.median(past[: gauge.count]), 0, gauge.limit)
    is_large = drop > least and (drop > _LARGE_DROP or after - new < _MOST_LEFT * (before - new))
    is_like_new = -gauge.limit - _LEAST_DROP < after < max(gauge.limit, 1 - _LARGE_DROP)
    lasts = np.median(coming[: max(width, 2 * gauge.count)]) < halfway
    return bool(is_large and is_like_new and lasts and (has_failed or _was_worn(past, after, halfway, least, width)))


def _was_worn(past: np.ndarray, after: float, halfway: float, least: float, width: int) -> bool:
    """A burst or a stuck sensor comes as suddenly as it goes, and leaves the level as it found it."""
    levels = pd.Series(past).rolling(width, min_periods=1, center=True).median().to_numpy()
    if not len(lower := np.flatnonzero(levels[:-1] < halfway)):
        return True
    earlier = np.median(past[: lower[-1] + 1][-width:])
    return bool(earlier - after > min(least, (halfway - after) / 3))
