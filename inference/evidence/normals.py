"""The normal laws of a continuous leaf, given readings in which any component may be missing."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from dbn_engine import Gaussian, ModelError
from dbn_engine.laws.base import Law, Parameter
from dbn_engine.rows import Rows, distinct, row_keys
from inference.compiler.slots import Overrides, values_of


@dataclass(frozen=True)
class Normals:
    """One law for each group of a `Component` probe."""

    name: str
    mean: np.ndarray
    cov: np.ndarray

    @staticmethod
    def of(name: str, components: Sequence[tuple[Parameter, int]], overrides: Overrides) -> Normals:
        rows = [(values_of(parameter, overrides), row) for parameter, row in components]
        return Normals(
            name,
            np.array([law.mean[row] for law, row in rows]),
            np.array([law.cov[row] for law, row in rows]),
        )

    def log_densities(self, values: np.ndarray) -> np.ndarray:
        """For each reading and law, the log-density of the components that are there."""
        result = np.zeros((len(values), len(self.mean)))
        for rows, seen in patterns(values):
            given = values[rows][:, seen]
            for group in range(len(self.mean) if seen.any() else 0):
                root, scores = self._standardise(group, seen, given)
                constant = np.log(np.diag(root)).sum() + seen.sum() * np.log(2 * np.pi) / 2
                with np.errstate(over="ignore"):
                    result[rows, group] = -np.einsum("dn,dn->n", scores, scores) / 2 - constant
        return result

    def complete(self, group: int, values: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Under one law, the mean of each reading given its `seen` components, and their one covariance."""
        mean, cov = values.copy(), np.zeros_like(self.cov[group])
        unseen = np.ix_(~seen, ~seen)
        mean[:, ~seen], cov[unseen] = self.mean[group, ~seen], self.cov[group][unseen]
        if seen.any() and not seen.all():
            root, scores = self._standardise(group, seen, values[:, seen])
            gain = solve_triangular(root, self.cov[group][np.ix_(seen, ~seen)], lower=True)
            mean[:, ~seen] += scores.T @ gain
            cov[unseen] -= gain.T @ gain
        return mean, cov

    def _standardise(self, group: int, seen: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        try:
            root = np.linalg.cholesky(self.cov[group][np.ix_(seen, seen)])
        except np.linalg.LinAlgError:
            raise ModelError(f"variable {self.name!r}: it is observed, so its cov must be positive definite") from None
        return root, solve_triangular(root, (given - self.mean[group, seen]).T, lower=True, check_finite=False)


def leaf_log_densities(name: str, law: Law, rows: Rows, value: np.ndarray) -> np.ndarray:
    """The log-density of one reading on each row of its parents."""
    logs = np.zeros(rows.count)
    for gaussian, index in law.route(rows, np.arange(rows.count)):
        assert isinstance(gaussian, Gaussian)
        normals = Normals(name, gaussian.parameter.values.mean, gaussian.parameter.values.cov)
        logs[index] = normals.log_densities(value[None])[0, gaussian.find_rows(rows, index)]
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
