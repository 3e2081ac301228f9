"""Proposes the observations whose outlier state is worth weighing: those that stand off from their neighbours."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dbn_engine.internal import unfold
from networks.sensors.histories import Histories

LAG = 5
"""So many later observations of a sensor settle whether one was an outlier. A run of more than half of them is wear."""
_FOR_SLOPE, _LEAST_FOR_SLOPE = 9, 4
_REACH = 4.5
"""In upper quartiles of the standoffs, which makes five standard deviations of a normal distribution."""
_AT_ONCE = 100_000


class Spells(NamedTuple):
    """Observations by row and sensor, each with the rows from `since` to before `until` at which it is meant."""

    rows: np.ndarray
    sensors: np.ndarray
    since: np.ndarray
    until: np.ndarray

    def take(self, kept: np.ndarray) -> Spells:
        return Spells(*(part[kept] for part in self))

    def at(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of a spell and a place among these ascending rows at which it holds."""
        return unfold(np.searchsorted(rows, self.since), np.searchsorted(rows, self.until))

    def blank(self, copies: Histories, histories: Histories, rows: np.ndarray) -> np.ndarray:
        """The values of a copy of a unit for each of the ascending rows, without those that are meant at its row."""
        spells, owners = self.at(rows)
        values = copies.values.copy()
        values[copies._firsts[owners] + histories.places[1][self.rows[spells]], self.sensors[spells]] = np.nan
        return values


class _Series:
    """One sensor's observations. Each has so many of its unit `before` it and `after` it."""

    def __init__(self, histories: Histories, sensor: int) -> None:
        self.rows = np.flatnonzero(~np.isnan(histories.values[:, sensor]))
        self.values = histories.values[self.rows, sensor]
        owners = histories.places[0][self.rows]
        places = np.arange(len(owners))
        self.before = places - np.searchsorted(owners, owners)
        self.after = np.searchsorted(owners, owners, side="right") - places - 1
        self.ends = histories.ends[owners]

    def standoffs(self, places: np.ndarray, side: int, counts: np.ndarray) -> np.ndarray:
        """From a line through the medians of so many neighbours on one side; NaN with none."""
        steps = np.arange(1, _FOR_SLOPE + 1)
        neighbours = np.clip(places[:, None] + side * steps, 0, len(self.rows) - 1)
        is_there = steps <= counts[:, None]
        rises = np.where(is_there, self.values[neighbours] - self.values[places, None], np.nan)
        gaps = np.where(is_there, self.rows[neighbours] - self.rows[places, None], np.nan)
        slopes = np.where(counts >= _LEAST_FOR_SLOPE, _medians(np.diff(rises) / np.diff(gaps), counts - 1), 0.0)
        return -_medians((rises - slopes[:, None] * gaps)[:, :LAG], counts)

    def from_before(self) -> np.ndarray:
        blocks = np.array_split(np.arange(len(self.rows)), len(self.rows) // _AT_ONCE + 1)
        return np.concatenate([self.standoffs(places, -1, self.before[places]) for places in blocks])


def _medians(table: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Of each row, which has so many numbers and then NaN. numpy's nanmedian is ten times slower."""
    counts = np.clip(counts, 1, table.shape[1])
    middle = np.take_along_axis(np.sort(table, axis=1), np.column_stack([(counts - 1) // 2, counts // 2]), axis=1)
    return middle.mean(axis=1)


def standoffs_so_far(histories: Histories) -> tuple[np.ndarray, np.ndarray]:
    """By row and sensor: the distance from the trend before, or NaN with none yet; and the steps since the last."""
    sizes, gaps = np.full((2, *histories.values.shape), np.nan)
    for sensor in range(len(histories.columns)):
        series = _Series(histories, sensor)
        sizes[series.rows, sensor] = np.where(series.before >= _LEAST_FOR_SLOPE, np.abs(series.from_before()), np.nan)
        gaps[series.rows, sensor] = np.diff(series.rows, prepend=-1)
    return sizes, gaps


def usual_reach(histories: Histories) -> np.ndarray:
    """By sensor, how far an observation may stand off before it is a suspect; 0 for one that tells nothing of that."""
    reach = np.zeros(len(histories.columns))
    for sensor in range(len(reach)):
        series = _Series(histories, sensor)
        sizes = np.abs(series.from_before())
        moves = sizes > 1e-12 * np.abs(series.values)
        settled = moves & (series.before >= _LEAST_FOR_SLOPE)
        if moves.any():
            reach[sensor] = _REACH * np.quantile(sizes[settled if settled.sum() >= LAG else moves], 0.75)
    return reach


def find_suspects(histories: Histories, reach: np.ndarray, low: np.ndarray, high: np.ndarray) -> Spells:
    """Those that stand off the same way from both sides, as far as a row has seen these.

    One that has no neighbour yet is a suspect if it is out of reach of the range from `low` to `high`.
    """
    found = [np.empty((4, 0), dtype=np.int64)]
    for sensor in np.flatnonzero(reach).tolist():
        series = _Series(histories, sensor)
        earlier = series.from_before()
        places = np.flatnonzero(~(np.abs(earlier) <= reach[sensor]))
        most = np.minimum(series.after[places], LAG)
        owners, lags = unfold(np.zeros_like(most), most + 1)
        places = places[owners]
        sides = np.array([earlier[places], series.standoffs(places, 1, lags)])
        outside = series.values[places] - np.clip(series.values[places], low[sensor], high[sensor])
        sides = np.where(np.isnan(sides).all(axis=0), outside, sides)
        is_suspect = (np.fmin(*sides) > reach[sensor]) | (np.fmax(*sides) < -reach[sensor])
        following = series.rows.take(places + lags + 1, mode="clip")
        until = np.where(lags == most[owners], series.ends[places] + 1, following)
        spells = np.array([series.rows[places], np.full(len(places), sensor), series.rows[places + lags], until])
        found.append(spells[:, is_suspect])
    return Spells(*np.hstack(found))
