"""What the distance to the threshold says of the steps left, whatever the shape of the curve that led there."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dbn_engine import ModelError
from networks.fields import settle, settle_array, shaped
from networks.sensors.histories import Histories, Threshold

_KNOTS_A_DECADE = 6
_BANDWIDTH = 0.4
"""In the logarithm of the steps left."""
_LEAST_SPREAD, _PRIOR_SPREAD = 0.25, 0.7
"""The second counts as one life. A factor of two in the distance is ordinary between units."""


@dataclass(frozen=True, eq=False)
class Margins:
    """The margin is the logarithm of `offset` plus the first sensor's distance from the threshold, or of 0 past it.

    It is normal given the steps left, with the `mean` and `spread` that are listed at the `knots`.
    """

    threshold: Threshold
    offset: float
    knots: np.ndarray
    mean: np.ndarray
    spread: np.ndarray

    def __post_init__(self) -> None:
        settle(self, offset=float(shaped("offset", self.offset)))
        for name in ("knots", "mean", "spread"):
            settle_array(self, name, np.size(self.knots))
        if not isinstance(self.threshold, Threshold) or min(self.offset, *self.knots, *self.spread) <= 0:
            raise ModelError("margins need a threshold, and a positive offset, knots and spreads")

    @staticmethod
    def of(failed: Histories) -> Margins | None:
        """By local linear regression on the logarithm of the steps left, in which each life weighs the same."""
        rows = np.flatnonzero(~np.isnan(failed.values[:, 0]) & ~failed.has_failed)
        if failed.threshold is None or not len(rows):
            return None
        owners = failed.places[0][rows]
        logs = np.log(failed.ends[owners] - rows)
        distances = _distances(failed.threshold, failed.values[rows, 0])
        offset = float(np.median(distances[np.diff(owners, append=-1) != 0]))
        if not offset:
            return None
        margins = np.log(offset + distances)
        knots = np.linspace(0, logs.max(), 1 + int(np.ceil(_KNOTS_A_DECADE * logs.max() / np.log(10))))
        mean, spread = np.transpose([_around(logs - knot, margins, owners) for knot in knots])
        return Margins(failed.threshold, offset, np.exp(knots), np.maximum.accumulate(mean), spread)

    def normal(self, left: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of the margin, with so many steps left."""
        logs, knots = np.log(np.maximum(left, 1)), np.log(self.knots)
        return np.interp(logs, knots, self.mean), np.interp(logs, knots, self.spread)

    def log_likelihoods(self, histories: Histories, rows: np.ndarray, count: int) -> np.ndarray:
        """By row and steps left from 0 to before `count`: that of the latest margin, less a constant; 0 with none.

        The curve has used that observation too. So it counts whole only within `offset` of the threshold, which is the
        usual distance at the last record before a failure, and is tempered by the root of the distance further off.
        """
        places = np.arange(len(histories.values))
        latest = np.maximum.accumulate(np.where(np.isnan(histories.values[:, 0]), -1, places))[rows]
        mean, spread = self.normal((rows - latest)[:, None] + np.arange(count))
        margins = np.log(self.offset + _distances(self.threshold, histories.values[latest]))[:, :1]
        logs = -(((margins - mean) / spread) ** 2) / 2 - np.log(spread)
        logs *= np.minimum(np.sqrt(2 * self.offset * np.exp(-margins)), 1)
        return np.where((rows - latest <= histories.places[1][rows])[:, None], logs, 0.0)


def _distances(threshold: Threshold, values: np.ndarray) -> np.ndarray:
    return np.maximum(threshold.sign * (threshold.level - values), 0)


def _around(distances: np.ndarray, margins: np.ndarray, owners: np.ndarray) -> tuple[float, float]:
    """The mean and the spread at a distance of 0. The kernel is widened to reach the nearest records."""
    kernel = np.exp(-((distances / max(_BANDWIDTH, np.abs(distances).min())) ** 2) / 2)
    totals = np.bincount(owners, kernel)
    weights = kernel / np.maximum(totals, 1)[owners]
    design = np.column_stack([np.ones(len(distances)), distances])
    lives = weights.sum()
    line = np.linalg.solve((design.T * weights) @ design + np.diag([0, 1e-3 * lives]), design.T @ (weights * margins))
    variance = (weights @ (margins - design @ line) ** 2 + _PRIOR_SPREAD**2) / lives
    return line[0], max(np.sqrt(variance * (1 + 1 / lives)), _LEAST_SPREAD)
