"""Normal coefficients under linear observations, for many cases at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from inference.solvers.countdown.regression import log_integrals


class Sums(NamedTuple):
    """For coefficients x, the observations' log-likelihood is constant + shift'x - x'Jx / 2. Each case is a column.

    J is zero but for `information` at the `pairs` of a row and a column not above it, and their mirror images.
    """

    pairs: np.ndarray
    information: np.ndarray
    shift: np.ndarray
    constant: np.ndarray | float

    def take(self, cases: np.ndarray) -> Sums:
        constant = np.broadcast_to(self.constant, self.shift.shape[1])[cases]
        return Sums(self.pairs, self.information[:, cases], self.shift[:, cases], constant)


class Prior:
    """One covariance, with a mean for each case."""

    def __init__(self, cov: np.ndarray) -> None:
        spread = np.sqrt(np.diag(cov))
        root = np.linalg.cholesky(cov / np.outer(spread, spread))
        whitener = np.linalg.inv(root) / spread
        self.precision, self.log_root = whitener.T @ whitener, np.log(np.diag(root) * spread).sum()

    def log_likelihoods(self, means: np.ndarray, sums: Sums) -> np.ndarray:
        """Of the observations, with the coefficients integrated out."""
        (pull, log_scale), information = self.natural(means), np.ascontiguousarray(sums.information)
        integrals = log_integrals(self.precision[None], sums.pairs, information[None], (pull + sums.shift)[None])
        return integrals[0] + sums.constant + log_scale

    def natural(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By case: the shift and the constant of the prior's own log-density, as in `Sums`, less its powers of 2 pi."""
        pull = self.precision @ means
        return pull, -np.einsum("nh,nh->h", pull, means) / 2 - self.log_root

    def posteriors(self, means: np.ndarray, sums: Sums) -> tuple[np.ndarray, np.ndarray]:
        """By case: the mean and the covariance of the coefficients."""
        precisions, (rows, columns) = np.tile(self.precision, (means.shape[1], 1, 1)), sums.pairs.T
        precisions[:, rows, columns] += sums.information.T
        precisions[:, columns, rows] = precisions[:, rows, columns]
        covs = np.linalg.inv(precisions)
        return np.einsum("hij,jh->hi", covs, self.precision @ means + sums.shift), covs
