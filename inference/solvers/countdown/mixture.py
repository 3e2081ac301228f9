"""The E-step for normal coefficients whose prior depends on a hidden case and a hidden mode."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from inference.solvers.countdown.conjugate import Prior, Sums


class Mode(NamedTuple):
    """By case: the log-prior of the case with this mode, and a column of the coefficients' means. All share `cov`."""

    logs: np.ndarray
    means: np.ndarray
    cov: np.ndarray


class Draws(NamedTuple):
    """Pairs of a case and a mode, each with its share of its unit, and the coefficients' posterior under it."""

    cases: np.ndarray
    modes: np.ndarray
    shares: np.ndarray
    means: np.ndarray
    covs: np.ndarray


class Mixture:
    """The posterior `probabilities` by case and mode, and each unit's `log_likelihoods`.

    `owners` has the unit of each case, counting up from 0, and `sums` the observations under each.
    """

    def __init__(self, owners: np.ndarray, sums: Sums, modes: Sequence[Mode]) -> None:
        self._owners, self._sums = owners, sums
        self._priors = [(Prior(mode.cov), mode.means) for mode in modes]
        logs = np.column_stack([mode.logs for mode in modes])
        logs += np.column_stack([prior.log_likelihoods(means, sums) for prior, means in self._priors])
        firsts = np.flatnonzero(np.diff(owners, prepend=-1))
        self.log_likelihoods = np.logaddexp.reduceat(np.logaddexp.reduce(logs, axis=1), firsts)
        self.probabilities = np.exp(logs - self.log_likelihoods[owners, None])

    def quantiles(self, counts: np.ndarray) -> Draws:
        """For each unit, so many even quantiles of its posterior. Those that coincide are joined."""
        levels = np.concatenate([unit + (np.arange(count) + 0.5) / count for unit, count in enumerate(counts)])
        drawn, times = np.unique(np.searchsorted(np.cumsum(self.probabilities), levels), return_counts=True)
        cases, modes = np.divmod(drawn, len(self._priors))
        size = len(self._sums.shift)
        means, covs = np.empty((len(cases), size)), np.empty((len(cases), size, size))
        for mode, (prior, centres) in enumerate(self._priors):
            own = modes == mode
            means[own], covs[own] = prior.posteriors(centres[:, cases[own]], self._sums.take(cases[own]))
        return Draws(cases, modes, times / counts[self._owners[cases]], means, covs)
