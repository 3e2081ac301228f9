"""Each failed unit's own curves by least squares, and what they tell of the sensors, the shape and the grid."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from networks.path.candidates import SHAPES, Candidates
from networks.sensors.histories import Histories

GRID = 24
_WIDEST = (0.01, 10.0)
"""The time scales first looked at, in median lives."""
_LEAST_EXPLAINED, _LEAST_STEADY = 0.1, 0.3
"""A sensor's curves must explain this share of its changes, and its noise be this steady beside the median one's."""


@dataclass(frozen=True)
class Curves:
    """Each failed unit's own curves, by least squares at its likeliest time scale. Arrays go by unit and sensor."""

    paces: np.ndarray
    baselines: np.ndarray
    amplitudes: np.ndarray
    noise: np.ndarray
    explained: np.ndarray
    steadiness: np.ndarray
    """The noise of a quiet unit, as a share of that of a noisy one."""
    log_noise: float

    @staticmethod
    def of(failed: Histories, values: np.ndarray, scales: np.ndarray, shape: str) -> Curves:
        candidates = Candidates.of(failed, values, scales, shape, 0)
        baselines, amplitudes, squares, totals = candidates.least_squares()
        counts = candidates.moments[0][:, candidates.firsts].sum(axis=1)
        floor = 1e-6 * replace(failed, values=values).local_variances
        noise = squares.reshape(len(squares), -1, len(scales)).min(axis=2).sum(axis=1) / np.maximum(counts, 1) + floor
        losses = (squares / noise[:, None]).sum(axis=0).reshape(-1, len(scales))
        # A straight line fits alike at every scale beyond the life, so the first of equals is taken.
        best = candidates.firsts + (losses <= losses.min(axis=1, keepdims=True) + 1e-3).argmax(axis=1)
        noise = squares[:, best].sum(axis=1) / np.maximum(counts - (2 + 1 / len(noise)) * len(best), 1) + floor
        explained = 1 - noise / (totals[:, best].sum(axis=1) / np.maximum(counts - len(best), 1) + floor)
        own_noise = squares[:, best] / np.maximum(candidates.moments[0][:, best], 1)
        quiet, noisy = np.quantile(own_noise, [0.1, 0.9], axis=1) + floor
        traits = candidates.paces[best], baselines[:, best].T, amplitudes[:, best].T
        return Curves(*traits, noise, explained, quiet / noisy, counts @ np.log(noise))

    def persistence(self, failed: Histories, values: np.ndarray, shape: str) -> np.ndarray:
        """By sensor: how many observations it takes to learn what one would tell if errors did not persist."""
        owners, steps = failed.places
        curve = SHAPES[shape]((failed.lengths[owners] - 1 - steps) / np.exp(self.paces[owners, 0]))
        errors = pd.DataFrame(values - self.baselines[owners] - self.amplitudes[owners] * curve[:, None])
        before = errors.groupby(owners).ffill().groupby(owners).shift()
        link = errors.corrwith(before).fillna(0.0).clip(0, 0.99).to_numpy()
        return (1 + link) / (1 - link)


def outline(failed: Histories, values: np.ndarray, shape: str | None) -> tuple[np.ndarray, str, np.ndarray]:
    """The sensors that show wear, the shape that fits them best, and a grid around the units' own time scales."""
    wide = np.median(failed.lengths) * np.geomspace(*_WIDEST, 2 * GRID)
    first = Curves.of(failed, values, wide, shape or "exponential")
    used = first.explained >= min(_LEAST_EXPLAINED, first.explained.max())
    used &= first.steadiness >= _LEAST_STEADY * np.median(first.steadiness[used])
    trials = {name: Curves.of(failed, values[:, used], wide, name) for name in ([shape] if shape else SHAPES)}
    shape = min(trials, key=lambda name: trials[name].log_noise)
    low, high = np.quantile(trials[shape].paces[:, 0], [0.01, 0.99])
    return used, shape, np.exp(np.linspace(low - 0.4, high + 0.4, GRID))
