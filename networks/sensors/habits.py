"""What a likelihood overlooks: a stuck or a quiet sensor is only too likely, and a wide state explains any jump."""

import numpy as np
import pandas as pd

from networks.sensors.histories import Histories
from networks.sensors.suspects import standoffs_so_far

_LEAST_FOR_ROUGHNESS = 6
_MORE_REPEATS, _LARGER_JUMP, _ROUGHER = 2, 1.5, 3
_LEAST_STUCK = 3


def habits_of(histories: Histories) -> np.ndarray:
    """By row and sensor, so far: the most repeats of one value in a row, the largest jump, and the roughness.

    Those two are the largest standoff from the observations before, for each step between, and the mean standoff.
    """
    owners = histories.places[0]
    sizes, gaps = standoffs_so_far(histories)
    totals, counts = (pd.DataFrame(part).groupby(owners).cumsum() for part in (np.nan_to_num(sizes), sizes >= 0))
    roughness = totals / counts.where(counts >= _LEAST_FOR_ROUGHNESS)
    most = (pd.DataFrame(np.nan_to_num(part)).groupby(owners).cummax() for part in (_runs(histories), sizes / gaps))
    return np.stack([*most, roughness], axis=-1)


def usual_habits(histories: Histories, reach: np.ndarray) -> np.ndarray:
    """The least and the most of each habit that is usual, well beyond all in training. A most of 0 is no limit."""
    habits = habits_of(histories)
    least, most = np.nan_to_num([np.fmin.reduce(habits), np.fmax.reduce(habits)])
    jump = _LARGER_JUMP * np.maximum(most[:, 1], reach) * (most[:, 1] > 0)
    highs = np.column_stack([_MORE_REPEATS * most[:, 0] + _LEAST_STUCK, jump, _ROUGHER * most[:, 2]])
    return np.array([least * [0, 0, 1 / _ROUGHER], highs]) * (reach > 0)[:, None] * (histories.labels is None)


def has_odd_habits(histories: Histories, usual: np.ndarray) -> np.ndarray:
    """For each row, of the history up to it."""
    habits = habits_of(histories)
    return ((habits < usual[0]) | ((habits > usual[1]) & (usual[1] > 0))).any(axis=(1, 2))


def _runs(histories: Histories) -> np.ndarray:
    runs = np.zeros(histories.values.shape)
    for own, column in zip(runs.T, histories.values.T, strict=True):
        rows = np.flatnonzero(~np.isnan(column))
        is_new = (np.diff(column[rows], prepend=np.nan) != 0) | (np.diff(histories.places[0][rows], prepend=-1) != 0)
        places = np.arange(len(rows))
        own[rows] = places - np.maximum.accumulate(places * is_new) + 1
    return runs
