"""Coordinates for the standard errors of a Gaussian."""

from dataclasses import replace

import numpy as np

from dbn_engine import Gaussian
from dbn_engine.internal import Continuous, GaussianValues
from inference.emissions.gaussian.products import Products
from inference.learner import UNUSED, Coordinates, Label, Range, Totals, given_as_text


class Regressions(Coordinates[GaussianValues]):
    """For each free row, changes of its coefficients on standardised inputs, in units of its own spread. Then for
    each covariance, a triangular factor on its Cholesky root, with the logarithms of the diagonal.
    """

    def __init__(
        self,
        gaussian: Gaussian,
        child: Continuous,
        values: GaussianValues,
        free: np.ndarray,
        is_floored: np.ndarray,
        sums: Products,
    ) -> None:
        self.parameter, self.gaussian, self.child, self.values = gaussian.parameter, gaussian, child, values
        self.rows, self.options = np.flatnonzero(free), values.learning
        _, size, inputs = values.weights.shape
        self.terms = np.array(["mean" in self.options.learn] + ["weights" in self.options.learn] * inputs)
        """Which of a row's coefficients are learned: the mean, and the weight of each input."""
        self.cells = np.diag_indices(size) if values.diagonal else np.tril_indices(size)
        self.owners = np.zeros_like(self.rows) if self.options.tied else np.arange(len(self.rows))
        """For each row, which covariance it has."""
        self.firsts = np.unique(self.owners, return_index=True)[1][: len(free) * ("cov" in self.options.learn)]
        roots = [_root(cov) for cov in values.cov[self.rows]]
        self.roots = np.array([np.eye(size) if root is None else root for root in roots])
        self.bases = self._standardisers(sums)
        is_singular = np.array([root is None for root in roots])
        self.is_floored = (np.bincount(self.owners, is_floored[self.rows] | is_singular) > 0)[: len(self.firsts)]
        self.held = np.append(is_singular.repeat(size * self.terms.sum()), self.is_floored.repeat(len(self.cells[0])))

    def _about_zero(self, sums: Products) -> tuple[np.ndarray, np.ndarray]:
        """The places of 1 and the inputs among the sums, and the matrix that takes them from the origin to 0."""
        count = len(self.terms)
        move = np.eye(count)
        move[1:, 0] = sums.origin
        return np.append(0, np.arange(1 - count, 0)), move

    def _standardisers(self, sums: Products) -> np.ndarray:
        """By row, the matrix that takes 1 and the inputs to the learned terms, centred and of unit spread."""
        places, _ = self._about_zero(sums)
        moments = sums.matrices[self.rows][:, places][:, :, places]
        moments = moments / np.maximum(sums.weight[self.rows], UNUSED)[:, None, None]
        centres = moments[:, 0, 1:] + sums.origin
        variances = np.einsum("kdd->kd", moments)[:, 1:] - moments[:, 0, 1:] ** 2
        bases = np.tile(np.eye(len(places)), (len(self.rows), 1, 1))
        if self.terms[0]:
            bases[:, 1:, 0] = -centres
        else:
            variances = variances + centres**2
        bases[:, 1:] /= np.sqrt(np.where(variances > 1e-20 * centres**2, variances, centres**2 + 1))[:, :, None]
        return bases[:, self.terms]

    def _split(self, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By row, the changes of the coefficients and the factor."""
        count, size, _ = self.roots.shape
        changes, cells = np.split(offset, [count * size * self.terms.sum()])
        factors = np.zeros_like(self.roots)
        if len(self.firsts):
            factors[:, self.cells[0], self.cells[1]] = cells.reshape(len(self.firsts), -1)[self.owners]
        factors[:, range(size), range(size)] = np.exp(np.einsum("kdd->kd", factors))
        return changes.reshape(count, size, self.terms.sum()), factors

    def moved(self, values: GaussianValues, offset: np.ndarray) -> GaussianValues:
        changes, factors = self._split(offset)
        coefficients = self.roots @ changes @ self.bases
        mean, cov, weights = self.values.mean.copy(), self.values.cov.copy(), self.values.weights.copy()
        mean[self.rows] += coefficients[:, :, 0]
        weights[self.rows] += coefficients[:, :, 1:]
        growth = self.roots @ (factors @ factors.swapaxes(1, 2) - np.eye(mean.shape[1])) @ self.roots.swapaxes(1, 2)
        cov[self.rows] += (growth + growth.swapaxes(1, 2)) / 2
        return replace(values, mean=mean, cov=cov, weights=weights)

    def numbers(self, offset: np.ndarray) -> np.ndarray:
        values = self.moved(self.values, offset)
        coefficients = np.concatenate([values.mean[:, :, None], values.weights], axis=2)[self.rows][:, :, self.terms]
        return np.append(coefficients, values.cov[self.rows[self.firsts]][:, self.cells[0], self.cells[1]])

    def labels(self) -> list[Label]:
        codes = np.argwhere(np.ones(self.values.shape))[self.rows]
        given = [given_as_text(self.gaussian.switches, own) for own in codes]
        own = [f" of {name}" if self.child.is_vector else "" for name in self.child.columns]
        inputs = [name + ".prev" * one.node.lag for one in self.gaussian.inputs for name in one.variable.columns]  # type: ignore[attr-defined]
        terms = np.array(["mean", *(f"weight on {name}" for name in inputs)])[self.terms]
        labels = [Label(row, f"{term}{part}", Range.REAL) for row in given for part in own for term in terms]
        for first, is_floored in zip(self.firsts, self.is_floored, strict=True):
            row = "" if self.options.tied else given[first]
            note = "at the variance floor" if is_floored else ""
            for one, other in zip(*self.cells, strict=True):
                name = (
                    f"variance{own[one]}" if one == other else f"covariance{own[other]} and {self.child.columns[one]}"
                )
                labels.append(Label(row, name, Range.POSITIVE if one == other else Range.REAL, note))
        return labels

    def log_prior(self, offset: np.ndarray) -> float:
        if not (self.options.prior and len(self.firsts)):
            return 0.0
        _, factors = self._split(offset)
        inverse = np.linalg.inv(self.roots @ factors)
        traces = np.einsum("kdd->", inverse @ self.parameter.values.cov[self.rows] @ inverse.swapaxes(1, 2))
        return -self.options.prior * float(np.log(np.einsum("kdd->kd", factors)).sum() + traces / 2)

    def _terms_of(self, sums: Products) -> tuple[np.ndarray, np.ndarray]:
        """By row, the sums of products of the standardised terms: with the distances from the mean, and each other."""
        places, move = self._about_zero(sums)
        bases = self.bases @ move
        with_terms = sums.matrices[self.rows][:, :, places] @ bases.swapaxes(1, 2)
        return with_terms[:, 1 : 1 + self.roots.shape[1]], bases @ with_terms[:, places]

    def _by_owner(self, cells: np.ndarray) -> np.ndarray:
        total = np.zeros((self.owners.max() + 1, cells.shape[1]))
        np.add.at(total, self.owners, cells)
        return total[: len(self.firsts)]

    def score(self, offset: np.ndarray, totals: Totals, units: np.ndarray) -> np.ndarray:
        sums, size = Products.among(totals, self.parameter), self.roots.shape[1]
        _, factors = self._split(offset)
        whiteners = np.linalg.inv(self.roots @ factors)
        back = np.linalg.inv(factors).swapaxes(1, 2)
        scatter = sums.matrices[:, 1 : 1 + size, 1 : 1 + size] + self.options.prior * self.parameter.values.cov
        weight = sums.weight[self.rows, None, None] + self.options.prior
        slopes = back @ (whiteners @ scatter[self.rows] @ whiteners.swapaxes(1, 2) - weight * np.eye(size))
        slopes[:, range(size), range(size)] *= np.einsum("kdd->kd", factors)
        return np.append(
            back @ whiteners @ self._terms_of(sums)[0], self._by_owner(slopes[:, self.cells[0], self.cells[1]])
        )

    def information(self, totals: Totals) -> np.ndarray:
        sums = Products.among(totals, self.parameter)
        terms = np.einsum("kdd->kd", self._terms_of(sums)[1])[:, None].repeat(self.roots.shape[1], axis=1)
        cells = np.outer(sums.weight[self.rows] + self.options.prior, 1 + np.equal(*self.cells))
        return np.append(terms, self._by_owner(cells))


def _root(cov: np.ndarray) -> np.ndarray | None:
    try:
        return np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        return None
