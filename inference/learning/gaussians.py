"""Learning a Gaussian."""

from dataclasses import replace

import numpy as np

from dbn_engine import Gaussian
from dbn_engine.laws.gaussian import GaussianValues
from dbn_engine.laws.table_input import row_name
from inference.learning.learner import UNUSED, Learner, list_rows
from inference.learning.statistics import Statistics

VARIANCE_FLOOR = 1e-6
"""The least variance in any direction, as a share of the readings' own. Without it the likelihood has no bound."""


class GaussianLearner(Learner[GaussianValues]):
    """Works in units of the readings' spread, so that a sensor's own unit changes nothing."""

    def __init__(self, name: str, gaussian: Gaussian, readings: np.ndarray) -> None:
        self.name, self.parents, self.parameter = name, gaussian.switches, gaussian.parameter
        self.declared, self.free = gaussian.parameter.values, ~gaussian.parameter.values.fixed
        known = np.ma.masked_invalid(readings[~np.isnan(readings).all(axis=1)])
        self.centre = np.ma.filled(known.mean(axis=0), 0.0)
        spread = np.ma.filled(known.std(axis=0), 0.0)
        self.scale = np.where(spread > 1e-14 * np.abs(self.centre), spread, 1.0)
        self.scales = np.outer(self.scale, self.scale)
        self.scores = np.ma.filled((known - self.centre) / self.scale, 0.0)

    @property
    def free_count(self) -> int:
        size = len(self.scale)
        return int(self.free.sum()) * (2 * size if self.declared.diagonal else size * (size + 3) // 2)

    @property
    def is_flat(self) -> bool:
        return not (np.ptp(self.declared.mean, axis=0).any() or np.ptp(self.declared.cov, axis=0).any())

    def start(self, random: np.random.Generator, break_symmetry: bool) -> GaussianValues:
        """The rows take equal slices of the readings, in order along their main axis."""
        if not break_symmetry or len(self.scores) < len(self.free):
            return self._with_rows(self.declared, self.free, self.declared.mean, self.declared.cov)
        slices = np.array_split(self._ordered_scores(), len(self.free))
        return self._spread_around(np.array([part.mean(axis=0) for part in slices]))

    def restart(self, random: np.random.Generator) -> GaussianValues:
        chosen = np.sort(random.choice(len(self.scores), len(self.free), replace=len(self.scores) < len(self.free)))
        return self._spread_around(self._ordered_scores()[chosen])

    def _ordered_scores(self) -> np.ndarray:
        axis = np.linalg.eigh(self.scores.T @ self.scores)[1][:, -1]
        return self.scores[np.argsort(self.scores @ axis * np.sign(axis[np.abs(axis) > 1e-6][0]))]

    def _spread_around(self, scores: np.ndarray) -> GaussianValues:
        cov = np.broadcast_to(np.diag(self.scale**2), self.declared.cov.shape)
        return self._with_rows(self.declared, self.free, self.centre + scores * self.scale, cov)

    def _with_rows(self, values: GaussianValues, rows: np.ndarray, mean: np.ndarray, cov: np.ndarray) -> GaussianValues:
        cov = (cov + cov.swapaxes(1, 2)) / 2
        cov = self._floored(cov * np.eye(len(self.scale)) if values.diagonal else cov)
        return replace(
            values,
            mean=np.where(rows[:, None], mean, values.mean),
            cov=np.where(rows[:, None, None], cov, values.cov),
        )

    def _floored(self, cov: np.ndarray) -> np.ndarray:
        if self.declared.diagonal:
            return np.maximum(cov, np.diag(VARIANCE_FLOOR * self.scale**2))
        variances, axes = np.linalg.eigh(cov / self.scales)
        lift = (axes * np.maximum(VARIANCE_FLOOR - variances, 0)[:, None]) @ axes.swapaxes(1, 2)
        return cov + (lift + lift.swapaxes(1, 2)) / 2 * self.scales

    def maximise(self, values: GaussianValues, statistics: Statistics) -> GaussianValues:
        moments = statistics.moments(self.parameter)
        used = moments.weight >= UNUSED
        weight = np.where(used, moments.weight, 1.0)
        shift = moments.first / weight[:, None]
        cov = moments.second / weight[:, None, None] - shift[:, :, None] * shift[:, None]
        return self._with_rows(values, self.free & used, values.mean + shift, cov)

    def to_vector(self, values: GaussianValues) -> np.ndarray:
        roots = np.linalg.cholesky(values.cov[self.free] / self.scales)
        return np.append((values.mean[self.free] - self.centre) / self.scale, roots)

    def from_vector(self, values: GaussianValues, vector: np.ndarray) -> GaussianValues:
        mean, cov, size = values.mean.copy(), values.cov.copy(), len(self.scale)
        scores, roots = np.split(vector, [self.free.sum() * size])
        roots = roots.reshape(-1, size, size)
        mean[self.free] = self.centre + scores.reshape(-1, size) * self.scale
        cov[self.free] = roots @ roots.swapaxes(1, 2) * self.scales
        return self._with_rows(values, self.free, mean, cov)

    def notes(self, values: GaussianValues, statistics: Statistics) -> list[str]:
        unused = self.free & (statistics.moments(self.parameter).weight < UNUSED)
        least = np.linalg.eigvalsh(values.cov / self.scales)[:, 0]
        floored = self.free & ~unused & (least <= VARIANCE_FLOOR * 1.001)
        remarks = {
            "unused, since no evidence bears on it": unused,
            f"held at the variance floor, {VARIANCE_FLOOR:g} of the readings' variance": floored,
        }
        return [f"{self.name}: {remark}: {self._names(rows)}" for remark, rows in remarks.items() if rows.any()]

    def _names(self, rows: np.ndarray) -> str:
        return list_rows([row_name(self.parents, codes) for codes in np.argwhere(rows.reshape(self.declared.shape))])
