"""The normal laws of a continuous variable whose inputs are known, given readings with any component missing."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from dbn_engine import ModelError
from dbn_engine.internal import Rows, distinct, row_keys
from inference.compiler.scopes import Choice, choices_of
from inference.compiler.slots import Overrides, values_of
from inference.compiler.structure import Phase, Structure
from inference.evidence.observations import Observations
from inference.kernels.readings import log_densities, products


@dataclass(frozen=True)
class Normals:
    """One law for each group of a `Component` probe. `weights` has a column for each input of the variable."""

    name: str
    mean: np.ndarray
    cov: np.ndarray
    weights: np.ndarray

    @staticmethod
    def of(name: str, choices: Sequence[Choice], overrides: Overrides) -> Normals:
        rows = [(values_of(choice.parameter, overrides), choice.row) for choice in choices]
        mean, cov = (
            np.array([gaussian.mean[row] for gaussian, row in rows]),
            np.array([gaussian.cov[row] for gaussian, row in rows]),
        )
        weights = np.zeros((*mean.shape, max(max(choice.columns, default=-1) for choice in choices) + 1))
        for own, choice, (gaussian, row) in zip(weights, choices, rows, strict=True):
            if choice.columns:
                own[:, choice.columns] = gaussian.weights[row]
        return Normals(name, mean, cov, weights)

    def log_densities(self, observations: Observations) -> np.ndarray:
        """For each reading and law, the log-density of the components that are there."""
        result = np.zeros((len(self.mean), len(observations.values)))
        for rows, seen in patterns(observations.values):
            if seen.any():
                whiteners = self._whiteners(self.cov, seen)
                constants = np.log(np.einsum("gdd->gd", whiteners)).sum(axis=1) - seen.sum() * np.log(2 * np.pi) / 2
                own = log_densities(*self._laid_out(observations, rows, seen), whiteners, constants)
                if isinstance(rows, slice):
                    result = own
                else:
                    result[:, rows] = own
        return (result if observations.power == 1 else result * observations.power).T

    def products(self, observations: Observations, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By law, the expected sum of chance * d d', and the origin of the inputs in it.

        d holds 1, a reading's distance from its mean, and the inputs' distance from the origin.
        """
        gaussians, size, inputs = self.weights.shape
        origin = np.zeros(0) if observations.inputs is None else observations.inputs[:, :inputs].mean(axis=0)
        total = np.zeros((gaussians, *[1 + size + inputs] * 2))
        for rows, seen in patterns(observations.values):
            if seen.any():
                sums = products(
                    *self._laid_out(observations, rows, seen), origin, np.ascontiguousarray(probabilities[rows], float)
                )
                if not seen.all():
                    gains, left = self._completion(seen)
                    spread = np.array([block_diag(1, gain, np.eye(inputs)) for gain in gains])
                    sums = spread @ sums @ spread.swapaxes(1, 2)
                    sums[:, 1 : size + 1, 1 : size + 1] += sums[:, :1, :1] * left
                total += sums
        return total, origin

    def expect(self, values: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By law, where there are no inputs: the readings with their gaps filled by the mean, and their covariance."""
        gains, left = self._completion(seen)
        filled = self.mean[:, None] + (values[:, seen] - self.mean[:, None, seen]) @ gains.swapaxes(1, 2)
        return np.where(seen, values, filled), left

    def take(self, gaussian: int) -> Normals:
        return Normals(self.name, self.mean[gaussian, None], self.cov[gaussian, None], self.weights[gaussian, None])

    def _laid_out(self, observations: Observations, rows: np.ndarray | slice, seen: np.ndarray) -> Iterator[np.ndarray]:
        """For the kernels: the seen components of some readings, their inputs, and the laws of those components."""
        inputs = (observations.values if observations.inputs is None else observations.inputs)[
            rows, : self.weights.shape[2]
        ]
        parts = observations.values[rows].T[seen], inputs.T, self.mean[:, seen], self.weights[:, seen]
        return (np.array(part, order="C") for part in parts)

    def _completion(self, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By law: what maps the seen distances to the mean of all, and the covariance that is then left."""
        whiteners = self._whiteners(self.cov, seen)
        explained = whiteners @ self.cov[:, seen]
        gains, left = explained.swapaxes(1, 2) @ whiteners, self.cov - explained.swapaxes(1, 2) @ explained
        gains[:, seen] = np.eye(seen.sum())
        return gains, left * np.outer(~seen, ~seen)

    def _whiteners(self, cov: np.ndarray, seen: np.ndarray) -> np.ndarray:
        try:
            roots = np.linalg.cholesky(cov[:, seen][:, :, seen])
        except np.linalg.LinAlgError:
            raise singular(self.name) from None
        spreads = np.linalg.norm(roots, axis=2)
        return np.ascontiguousarray(np.tril(np.linalg.inv(roots / spreads[:, :, None])) / spreads[:, None])


def singular(name: str) -> ModelError:
    return ModelError(f"variable {name!r}: it is observed, so its cov must be positive definite")


def log_densities_on(
    structure: Structure, name: str, phase: Phase, rows: Rows, observation: Observations
) -> np.ndarray:
    """The log-density of one reading on each row of its discrete parents."""
    logs, routes = np.zeros(rows.count), list(choices_of(structure, name, phase, rows))
    densities = Normals.of(name, [choice for choice, _ in routes], {}).log_densities(observation)[0]
    for (_, index), density in zip(routes, densities, strict=True):
        logs[index] = density
    return logs


def patterns(values: np.ndarray) -> Iterator[tuple[np.ndarray | slice, np.ndarray]]:
    """The readings in sets with the same components present: which readings, and which components."""
    present = ~np.isnan(values)
    if present.all():
        yield slice(None), np.ones(values.shape[1], dtype=bool)
        return
    first, kind = distinct(row_keys(list(present.T), [2] * values.shape[1], len(values)))
    for number, row in enumerate(first):
        yield np.flatnonzero(kind == number), present[row]


def square_root(cov: np.ndarray) -> np.ndarray:
    """Of a matrix that may be singular, and whose variances may differ by any factor."""
    spread = np.sqrt(np.diag(cov))
    if len(cov) == 1:
        return spread[:, None]
    units = np.where(spread > 0, spread, 1.0)
    variances, axes = np.linalg.eigh(cov / np.outer(units, units))
    return spread[:, None] * axes * np.sqrt(np.where(variances > 1e-15 * len(cov), variances, 0.0))
