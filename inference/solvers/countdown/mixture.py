"""The E-step for a mixture of normal traits: a hidden case fixes the first few, and the rest are coefficients."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from inference.solvers.countdown.conjugate import Prior, Sums


class NormalMixture(NamedTuple):
    """By mode."""

    weights: np.ndarray
    mean: np.ndarray
    cov: np.ndarray


@dataclass(frozen=True)
class Cases:
    """What each unit may be, such as the values of a network's constants and of its countdown at the first step."""

    owners: np.ndarray
    """The unit of each, counting up from 0."""
    leading: np.ndarray
    """By case, the values of the first traits."""
    log_volumes: np.ndarray
    """Of the cell of those values that each stands for."""
    sums: Sums
    """The observations, under each."""
    modes: np.ndarray
    """By unit, its mode, or -1 where that is hidden."""


class Draws(NamedTuple):
    """Each has a mode, a share of its unit, and the posterior mean of the traits and covariance of the coefficients."""

    modes: np.ndarray
    shares: np.ndarray
    traits: np.ndarray
    covs: np.ndarray


def given_leading(mean: np.ndarray, cov: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distribution of a normal vector's later components given so many first ones: offset, weights, covariance."""
    weights = np.linalg.solve(cov[:count, :count], cov[:count, count:]).T
    left = cov[count:, count:] - weights @ cov[:count, count:]
    return mean[count:] - weights @ mean[:count], weights, (left + left.T) / 2


def log_leading(mean: np.ndarray, cov: np.ndarray, leading: np.ndarray) -> np.ndarray:
    """The log-density of a normal vector's first components, which lie along the last axis."""
    count = leading.shape[-1]
    distances, own = leading - mean[:count], cov[:count, :count]
    squares = np.einsum("...i,...i->...", distances @ np.linalg.inv(own), distances)
    return -(squares + np.linalg.slogdet(2 * np.pi * own)[1]) / 2


class MixturePosterior:
    """The `probabilities` by case and mode, and each unit's `log_likelihoods`."""

    def __init__(self, cases: Cases, mixture: NormalMixture) -> None:
        self._cases = cases
        self._priors = []
        known = cases.modes[cases.owners]
        logs = np.empty((len(mixture.weights), len(known)))
        for mode, (share, mean, joint) in enumerate(zip(*mixture, strict=True)):
            offset, weights, cov = given_leading(mean, joint, cases.leading.shape[1])
            prior, means = Prior(cov), offset[:, None] + weights @ cases.leading.T
            self._priors.append((prior, means))
            logs[mode] = np.log(share) + log_leading(mean, joint, cases.leading) + cases.log_volumes
            logs[mode] += prior.log_likelihoods(means, cases.sums)
            logs[mode, (known >= 0) & (known != mode)] = -np.inf
        firsts = np.flatnonzero(np.diff(cases.owners, prepend=-1))
        peaks = np.maximum.reduceat(logs.max(axis=0), firsts)
        shares = np.exp(logs - peaks[cases.owners])
        totals = np.add.reduceat(shares.sum(axis=0), firsts)
        self.log_likelihoods = peaks + np.log(totals)
        self.probabilities = (shares / totals[cases.owners]).T

    def quantiles(self, count: int) -> Draws:
        """For each unit, so many even quantiles of its posterior. Those that coincide are joined."""
        levels = (np.arange(count * len(self.log_likelihoods)) + 0.5) / count
        drawn, times = np.unique(np.searchsorted(np.cumsum(self.probabilities), levels), return_counts=True)
        cases, modes = np.divmod(drawn, len(self._priors))
        size = len(self._cases.sums.shift)
        means, covs = np.empty((len(cases), size)), np.empty((len(cases), size, size))
        for mode, (prior, centres) in enumerate(self._priors):
            own = modes == mode
            means[own], covs[own] = prior.posteriors(centres[:, cases[own]], self._cases.sums.take(cases[own]))
        return Draws(modes, times / count, np.hstack([self._cases.leading[cases], means]), covs)
