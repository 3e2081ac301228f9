"""Learning a Gaussian: one weighted regression on its continuous parents for each row."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dbn_engine import Gaussian
from dbn_engine.internal import GaussianValues
from inference.emissions.gaussian.coordinates import Regressions
from inference.emissions.gaussian.floors import LEAST_SHARE, floors_of
from inference.emissions.gaussian.products import Products
from inference.learner import NO_EVIDENCE, UNUSED, Coordinates, Learner, Totals, list_rows


class GaussianLearner(Learner[GaussianValues]):
    """Works in units of the observations' spread, so that a sensor's own unit changes nothing.

    A variable that is never observed has its declared spread instead, and one without any keeps its CPD.
    """

    def __init__(self, name: str, gaussian: Gaussian, observations: np.ndarray) -> None:
        self.name, self.parents, self.parameter = name, gaussian.switches, gaussian.parameter
        self.gaussian = gaussian
        self.declared = declared = gaussian.parameter.values
        self.options, self.free = declared.learning, ~declared.fixed
        known = np.ma.masked_invalid(observations[~np.isnan(observations).all(axis=1)])
        if len(known):
            self.centre, spread = np.ma.filled(known.mean(axis=0), 0.0), np.ma.filled(known.std(axis=0), 0.0)
            self.scale = np.where(spread > 1e-14 * np.abs(self.centre), spread, 1.0)
        else:
            self.centre, spread = declared.mean.mean(axis=0), np.sqrt(np.einsum("kdd->kd", declared.cov).mean(axis=0))
            self.scale = np.where(spread > 0, spread, spread.max() or 1.0)
            self.free = self.free & declared.cov.any(axis=(1, 2))
        self.scales = np.outer(self.scale, self.scale)
        self.known = known
        self.floors = floors_of(declared, observations, self.scale)
        self.input_scale = np.ones(declared.weights.shape[2])
        self.input_centre: np.ndarray | None = None

    @cached_property
    def scores(self) -> np.ndarray:
        """Only a start from the observations needs them."""
        return np.ma.filled((self.known - self.centre) / self.scale, 0.0)

    @property
    def free_count(self) -> int:
        rows, (_, size, inputs) = int(self.free.sum()), self.declared.weights.shape
        one_cov = size if self.declared.diagonal else size * (size + 1) // 2
        covs = min(rows, 1) if self.options.tied else rows
        counts = {"mean": rows * size, "weights": rows * size * inputs, "cov": covs * one_cov}
        return sum(counts[part] for part in self.options.learn)

    @property
    def is_flat(self) -> bool:
        return self.declared.is_flat

    def start(self, random: np.random.Generator, break_symmetry: bool) -> GaussianValues:
        """The rows take equal slices of the observations, in order along their main axis."""
        if not break_symmetry:
            return self._with_rows(self.declared, self.free, self.declared.mean, self.declared.cov)
        if not self._can_start_from_observations:
            return self._jittered(random)
        slices = np.array_split(self._ordered_scores(), len(self.free))
        return self._spread_around(np.array([part.mean(axis=0) for part in slices]))

    def restart(self, random: np.random.Generator) -> GaussianValues:
        if not self._can_start_from_observations:
            return self._jittered(random)
        chosen = np.sort(random.choice(len(self.scores), len(self.free), replace=False))
        return self._spread_around(self._ordered_scores()[chosen])

    @property
    def _can_start_from_observations(self) -> bool:
        return len(self.scores) >= len(self.free) and not len(self.input_scale) and "mean" in self.options.learn

    def _jittered(self, random: np.random.Generator) -> GaussianValues:
        values = self.declared
        mean = values.mean + random.normal(0, 0.5, values.mean.shape) * np.sqrt(np.einsum("kdd->kd", values.cov))
        return self._with_rows(values, self.free, mean, values.cov * random.lognormal(0, 0.5, (len(mean), 1, 1)))

    def _ordered_scores(self) -> np.ndarray:
        axis = np.linalg.eigh(self.scores.T @ self.scores)[1][:, -1]
        return self.scores[np.argsort(self.scores @ axis * np.sign(axis[np.abs(axis) > 1e-6][0]))]

    def _spread_around(self, scores: np.ndarray) -> GaussianValues:
        cov = np.broadcast_to(np.diag(self.scale**2), self.declared.cov.shape)
        return self._with_rows(self.declared, self.free, self.centre + scores * self.scale, cov)

    def _with_rows(
        self,
        values: GaussianValues,
        rows: np.ndarray,
        mean: np.ndarray,
        cov: np.ndarray,
        weights: np.ndarray | None = None,
    ) -> GaussianValues:
        """Take, in these rows, the parts that may be learned."""
        cov_rows = self.free if self.options.tied else rows
        if self.options.tied:
            cov = np.broadcast_to(cov[self.free].mean(axis=0), cov.shape)
        cov = (cov + cov.swapaxes(1, 2)) / 2
        parts = {
            "mean": np.where(rows[:, None], mean, values.mean),
            "cov": np.where(cov_rows[:, None, None], self._floored(cov), values.cov),
            "weights": values.weights if weights is None else np.where(rows[:, None, None], weights, values.weights),
        }
        return replace(values, **{name: parts[name] for name in self.options.learn})  # type: ignore[arg-type]

    def _floored(self, cov: np.ndarray) -> np.ndarray:
        if self.declared.diagonal:
            return np.maximum(cov * np.eye(len(self.floors)), np.diag(self.floors))
        units = self._floor_units(cov)
        variances, axes = np.linalg.eigh(cov / units)
        lift = (axes * np.maximum(1 - variances, 0)[:, None]) @ axes.swapaxes(1, 2)
        return cov + (lift + lift.swapaxes(1, 2)) / 2 * units

    def _floor_units(self, cov: np.ndarray) -> np.ndarray:
        """In these no eigenvalue may be below 1. A matrix must also keep enough digits to be factored."""
        spreads = np.sqrt(np.maximum(self.floors, LEAST_SHARE * np.einsum("kdd->kd", cov)))
        return spreads[:, :, None] * spreads[:, None]

    def maximise(self, values: GaussianValues, totals: Totals) -> GaussianValues:
        sums = Products.among(totals, self.parameter)
        used = self.free & (sums.weight >= UNUSED)
        if not used.any():
            return values
        shift, tilt, scatter = self._regress(sums, np.where(used, sums.weight, 1.0))
        scatter, weight = scatter + self.options.prior * self.declared.cov, sums.weight + self.options.prior
        if self.options.tied:
            cov = np.broadcast_to(scatter[self.free].sum(axis=0) / weight[self.free].sum(), scatter.shape)
        else:
            cov = scatter / np.where(used, weight, 1.0)[:, None, None]
        return self._with_rows(values, used, values.mean + shift, cov, values.weights + tilt)

    def _regress(self, sums: Products, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The best changes of the mean and of the weights, and the sum of squared distances that is then left."""
        size, mean = len(self.scale), sums.matrices[:, 0, 1:] / weight[:, None]
        cov = sums.matrices[:, 1:, 1:] / weight[:, None, None] - mean[:, :, None] * mean[:, None]
        mean[:, size:] += sums.origin
        self._note_inputs(weight, mean[:, size:], cov[:, size:, size:])
        products = cov if "mean" in self.options.learn else cov + mean[:, :, None] * mean[:, None]
        tilt = np.zeros_like(self.declared.weights)
        if "weights" in self.options.learn and tilt.size:
            units = np.outer(self.input_scale, self.input_scale)
            variances, axes = np.linalg.eigh(products[:, size:, size:] / units)
            inverse = (axes / np.where(variances > 1e-12, variances, np.inf)[:, None]) @ axes.swapaxes(1, 2)
            tilt = products[:, :size, size:] @ (inverse / units)
        left = np.concatenate([np.broadcast_to(np.eye(size), (len(weight), size, size)), -tilt], axis=2)
        shift = np.einsum("kij,kj->ki", left, mean)
        return shift, tilt, left @ products @ left.swapaxes(1, 2) * sums.weight[:, None, None]

    def _note_inputs(self, weight: np.ndarray, mean: np.ndarray, cov: np.ndarray) -> None:
        """Their centre and spread at the first sight of them, which then serve as their units."""
        if self.input_centre is None:
            self.input_centre = weight @ mean / weight.sum()
            variance = weight @ (np.einsum("kdd->kd", cov) + (mean - self.input_centre) ** 2) / weight.sum()
            self.input_scale = np.sqrt(np.where(variance > 0, variance, 1.0))

    def log_prior(self, values: GaussianValues) -> float:
        """Of an inverse Wishart distribution, less a constant."""
        if not self.options.prior or "cov" not in self.options.learn:
            return 0.0
        cov, declared = values.cov[self.free] / self.scales, self.declared.cov[self.free] / self.scales
        traces = np.einsum("kdd->", np.linalg.solve(cov, declared))
        return -self.options.prior * float(np.linalg.slogdet(cov)[1].sum() + traces) / 2

    def to_vector(self, values: GaussianValues) -> np.ndarray:
        mean, weights = values.mean[self.free], values.weights[self.free]
        roots = np.linalg.cholesky(self._floored(values.cov[self.free]) / self.scales)
        tilts = weights * self.input_scale / self.scale[:, None]
        scores = (mean + self._at_centre(weights) - self.centre) / self.scale
        return np.concatenate([scores.ravel(), roots.ravel(), tilts.ravel()])

    def from_vector(self, values: GaussianValues, vector: np.ndarray) -> GaussianValues:
        mean, cov, weights = values.mean.copy(), values.cov.copy(), values.weights.copy()
        rows, size = int(self.free.sum()), len(self.scale)
        scores, roots, tilts = np.split(vector, [rows * size, rows * size * (size + 1)])
        roots = roots.reshape(rows, size, size)
        weights[self.free] = tilts.reshape(rows, *weights.shape[1:]) * self.scale[:, None] / self.input_scale
        mean[self.free] = self.centre + scores.reshape(rows, size) * self.scale - self._at_centre(weights[self.free])
        cov[self.free] = roots @ roots.swapaxes(1, 2) * self.scales
        return self._with_rows(values, self.free, mean, cov, weights)

    def _at_centre(self, weights: np.ndarray) -> np.ndarray | float:
        return 0.0 if self.input_centre is None else weights @ self.input_centre

    def notes(self, values: GaussianValues, totals: Totals) -> list[str]:
        unused = self.free & (Products.among(totals, self.parameter).weight < UNUSED)
        floored = self._is_floored(values) & ~unused
        floors = ", ".join(f"{floor:.3g}" for floor in self.floors)
        remarks = {NO_EVIDENCE: unused, f"held at the variance floor of {floors}, which Gaussian(floor=) sets": floored}
        codes = {remark: np.argwhere(rows.reshape(self.declared.shape)) for remark, rows in remarks.items()}
        return [note for remark, own in codes.items() for note in list_rows(self.name, remark, self.parents, own)]

    def _is_floored(self, values: GaussianValues) -> np.ndarray:
        least = np.linalg.eigvalsh(values.cov / self._floor_units(values.cov))[:, 0]
        return self.free & (least <= 1.01) & ("cov" in self.options.learn)

    def coordinates(self, values: GaussianValues, totals: Totals, child: Any) -> list[Coordinates[GaussianValues]]:
        sums = Products.among(totals, self.parameter)
        return [Regressions(self.gaussian, child, values, self.free, self._is_floored(values), sums)]
