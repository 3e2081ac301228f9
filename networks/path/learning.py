"""EM for the modes' joint priors of a path model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from inference.countdown.conjugate import Prior
from networks.path.cases import Cases
from networks.path.model import given_pace, log_pace

_CASES_A_UNIT = {True: 4, False: 12}
"""So many, at even quantiles of the posterior, give the coefficients' moments: by whether the unit failed."""


@dataclass(frozen=True)
class Priors:
    weights: np.ndarray
    mean: np.ndarray
    cov: np.ndarray


class Guesses(NamedTuple):
    """Weighted guesses at the units' traits, each with the covariance of its coefficients."""

    traits: np.ndarray
    covs: np.ndarray
    modes: np.ndarray
    shares: np.ndarray


@dataclass(frozen=True)
class Maximiser:
    """Each covariance is drawn toward its own diagonal as if by `shrinkage` units, and gains the `least` variances."""

    count: int
    shrinkage: float
    least: np.ndarray

    def __call__(self, guesses: Guesses) -> Priors:
        traits, covs, modes, shares = guesses
        overall = shares @ traits / shares.sum()
        usual = shares @ (traits - overall) ** 2 / shares.sum() + self.least
        weights, means, joints = np.bincount(modes, shares, self.count), [], []
        for mode, weight in enumerate(weights):
            own = modes == mode
            means.append((shares[own] @ traits[own] + 1e-3 * overall) / (weight + 1e-3))
            scatter = ((traits[own] - means[-1]).T * shares[own]) @ (traits[own] - means[-1])
            scatter[2:, 2:] += np.tensordot(shares[own], covs[own], 1)
            variances = (np.diag(scatter) + 0.01 * usual) / max(weight, 0.01)
            joints.append(
                (scatter + self.shrinkage * np.diag(variances)) / (weight + self.shrinkage) + np.diag(self.least)
            )
        return Priors((weights + 0.5) / (weights + 0.5).sum(), np.array(means), np.array(joints))


class Posterior:
    """Over the cases and modes of some units. `known` has each unit's mode, or -1."""

    def __init__(self, cases: Cases, noise: np.ndarray, known: np.ndarray) -> None:
        self.cases, self.sums, self.known, self.firsts = cases, cases.sums(noise), known, cases.firsts
        ends = np.append(self.firsts[1:], len(cases.units)) - 1
        self.draws = np.where(cases.paces[self.firsts, 1] == cases.paces[ends, 1], *_CASES_A_UNIT.values())

    def weigh(self, priors: Priors) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's log-likelihood, less a constant; and the posterior by case and mode."""
        logs = np.log(self.cases.widths)[:, None] + np.log(priors.weights)
        for own, mean, cov in zip(logs.T, priors.mean, priors.cov, strict=True):
            offset, weights, left = given_pace(mean, cov)
            own += log_pace(mean, cov, self.cases.paces)
            own += Prior(left).log_likelihoods(offset[:, None] + weights @ self.cases.paces.T, self.sums)
        known = self.known[self.cases.units, None]
        logs[(known >= 0) & (known != np.arange(len(priors.weights)))] = -np.inf
        totals = np.logaddexp.reduceat(np.logaddexp.reduce(logs, axis=1), self.firsts)
        return totals, np.exp(logs - totals[self.cases.units, None])

    def guesses(self, priors: Priors) -> Guesses:
        chances, count = self.weigh(priors)[1], len(priors.weights)
        levels = np.concatenate([unit + (np.arange(draws) + 0.5) / draws for unit, draws in enumerate(self.draws)])
        drawn, times = np.unique(np.searchsorted(np.cumsum(chances), levels), return_counts=True)
        cases, modes = np.divmod(drawn, count)
        size = priors.mean.shape[1] - 2
        means, covs = np.empty((len(cases), size)), np.empty((len(cases), size, size))
        for mode in range(count):
            (offset, weights, left), own = given_pace(priors.mean[mode], priors.cov[mode]), modes == mode
            prior_means = offset[:, None] + weights @ self.cases.paces[cases[own]].T
            means[own], covs[own] = Prior(left).posteriors(prior_means, self.sums.take(cases[own]))
        shares = times / self.draws[self.cases.units[cases]]
        return Guesses(np.hstack([self.cases.paces[cases], means]), covs, modes, shares)
