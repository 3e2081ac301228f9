"""Tells a wild excursion past the threshold from a failure. Each unit is judged by its own records alone."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import stdtrit

if TYPE_CHECKING:
    from networks.sensors.histories import Threshold

_LEAST_DEVIATIONS = 8.0
_LEAST_SHARE = 0.2
"""A wild value lies so many standard deviations of the noise from its neighbours, and so much of the way from the
unit's first level to the threshold."""
_BRIEF, _BRIEF_SHARE = 5, 0.1
"""A dip lasts up to so many records, or this share of its unit's."""
_NEIGHBOURS, _NEARBY = 3, 12
_MEDIAN_BEND = 0.6745 * np.sqrt(6)
"""The median size of the second differences of standard normal noise."""
_EFFICIENCY = 0.37
"""Of a median deviation: what each value adds to its degrees of freedom."""


def noise_of(values: np.ndarray) -> float:
    """The standard deviation about a smooth course, which a few jumps do not affect."""
    return float(np.median(np.abs(np.diff(values, 2))) / _MEDIAN_BEND) if len(values) > 2 else np.nan


def find_dips(owner: np.ndarray, values: np.ndarray, threshold: Threshold) -> tuple[np.ndarray, np.ndarray]:
    """For records in order of owner and time: those of dips, and those of a failure that may yet prove to be one."""
    is_dip = np.zeros(len(values), dtype=bool)
    is_unconfirmed = np.zeros(len(values), dtype=bool)
    observed = np.flatnonzero(~np.isnan(values))
    crossing = observed[np.isin(owner[observed], owner[threshold.is_reached(values)])]
    for rows in np.split(crossing, np.flatnonzero(np.diff(owner[crossing])) + 1):
        excess = threshold.sign * (values[rows] - threshold.level)
        for first, end in _excursions(excess):
            if not _is_wild(excess, first, end):
                break
            (is_dip if end < len(rows) else is_unconfirmed)[rows[first:end]] = True
    return is_dip, is_unconfirmed


def _excursions(excess: np.ndarray) -> Iterator[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(excess >= 0, prepend=False, append=False))
    return zip(edges[::2], edges[1::2], strict=True)


def _is_wild(excess: np.ndarray, first: int, end: int) -> bool:
    """Whether it is brief, far from the level on both sides, and not followed by a far better one, as a failure is."""
    sound = excess[excess < 0]
    is_open = end == len(excess)
    if end - first > (_NEIGHBOURS - 1 if is_open else max(_BRIEF, _BRIEF_SHARE * len(excess))) or len(sound) < 4:
        return False
    place = int((excess[:first] < 0).sum())
    before, after = sound[:place][-_NEIGHBOURS:], sound[place:][:_NEIGHBOURS]
    least = _least_jump(sound, place)
    if is_open:  # Wear that speeds up takes ever longer strides, and no later record shows that this was none.
        return bool(excess[first] - before[-1] > least + _NEIGHBOURS * max(before[-1] - before[-2], 0))
    levels = [np.median(side) for side in (before, after) if len(side)]
    return bool(np.median(excess[first:end]) - max(levels) > least > levels[0] - levels[-1])


def _least_jump(sound: np.ndarray, place: int) -> float:
    """Noise may grow with the wear, and few records tell little of it."""
    nearby = sound[max(place - _NEARBY, 0) : place + _NEARBY]
    deviations = max(_LEAST_DEVIATIONS, stdtrit(_EFFICIENCY * (len(sound) - 2), 0.999))
    return max(deviations * max(noise_of(sound), noise_of(nearby)), -_LEAST_SHARE * np.median(sound[:_NEIGHBOURS]))
