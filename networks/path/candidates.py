"""The sufficient statistics of each unit's observations, under each time scale and each life that it may have."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from inference.internal import Cases, Sums
from networks.sensors.histories import Histories

SHAPES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "exponential": lambda scaled: np.exp(-scaled),
    "linear": lambda scaled: np.maximum(1 - scaled, 0),
    "power": lambda scaled: 1 / (1 + scaled),
}
"""Of the remaining life divided by the time scale."""
_LIVES_TRIED = 64


@dataclass(frozen=True)
class Candidates:
    """A unit that failed has one life. For one still running, each of a grid of lives stands for `widths` of them.

    `moments` goes by sensor and candidate, and sums 1, g, g^2, y, g y and y^2, for the observations y and the curve g.
    """

    units: np.ndarray
    paces: np.ndarray
    widths: np.ndarray
    moments: np.ndarray

    @staticmethod
    def of(
        histories: Histories,
        values: np.ndarray,
        scales: np.ndarray,
        shape: str,
        horizon: int,
        lives: int = _LIVES_TRIED,
    ) -> Candidates:
        parts = []
        for unit, own in enumerate(np.split(values, histories.ends[:-1] + 1)):
            edges = np.unique(np.geomspace(1, max(horizon - len(own), 2), lives).round()) - 0.5
            left, widths = ([0.0], [1.0]) if histories.failed[unit] else ((edges[1:] + edges[:-1]) / 2, np.diff(edges))
            scale, life = (grid.ravel() for grid in np.meshgrid(scales, np.add(left, len(own) - 1), indexing="ij"))
            curves = SHAPES[shape]((life - np.arange(len(own))[:, None]) / scale)
            seen = ~np.isnan(own.T) * 1.0
            observed = np.nan_to_num(own.T)
            ones = np.ones(len(scale))
            count, total, square = (np.outer(part.sum(axis=1), ones) for part in (seen, observed, observed**2))
            sums = np.array([count, seen @ curves, seen @ curves**2, total, observed @ curves, square])
            parts.append(
                (np.full(len(scale), unit), np.log([scale, np.maximum(life, 1)]), np.tile(widths, len(scales)), sums)
            )
        units, paces, widths, moments = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
        return Candidates(units, paces.T, widths, moments)

    def take(self, kept: np.ndarray) -> Candidates:
        """The units are numbered anew."""
        units = np.unique(self.units[kept], return_inverse=True)[1]
        return Candidates(units, self.paces[kept], self.widths[kept], self.moments[:, :, kept])

    @property
    def firsts(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.units, prepend=-1))

    def cases(self, noise: np.ndarray, spacing: float, modes: np.ndarray) -> Cases:
        """`spacing` is that of the logarithms of the time scales, and `modes` has each unit's, or -1."""
        volumes = np.log(spacing * self.widths) - self.paces[:, 1]
        return Cases(self.units, self.paces, volumes, self._sums(noise), modes)

    def _sums(self, noise: np.ndarray) -> Sums:
        baselines = np.arange(len(noise))
        amplitudes = baselines + len(noise)
        weighted = self.moments / noise[:, None]
        pairs = np.column_stack([[*baselines, *amplitudes, *amplitudes], [*baselines, *baselines, *amplitudes]])
        constant = -(weighted[5].sum(axis=0) + np.log(2 * np.pi * noise) @ self.moments[0]) / 2
        return Sums(pairs, np.vstack(weighted[:3]), np.vstack(weighted[3:5]), constant)

    def least_squares(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """By sensor and candidate: the baseline, the amplitude, and the sums of squares about curve and mean."""
        count, curve, curve_square, observed, product, square = self.moments
        count = np.maximum(count, 1)
        spread = curve_square - curve**2 / count
        link = product - curve * observed / count
        amplitude = np.divide(link, spread, out=np.zeros(link.shape), where=spread > 1e-9)
        total = np.maximum(square - observed**2 / count, 0)
        return (observed - amplitude * curve) / count, amplitude, np.maximum(total - amplitude * link, 0), total
