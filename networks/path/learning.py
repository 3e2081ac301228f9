"""EM for the modes' joint priors of a path model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from inference.internal import Mixture, Mode
from networks.path.candidates import Candidates
from networks.path.model import given_pace, log_pace

_CASES_A_UNIT = {True: 4, False: 12}
"""So many, at even quantiles of the posterior, give the coefficients' moments: by whether the unit failed."""


@dataclass(frozen=True)
class ModePriors:
    weights: np.ndarray
    mean: np.ndarray
    cov: np.ndarray


class WeightedTraits(NamedTuple):
    """Weighted guesses at the units' traits, each with the covariance of its coefficients."""

    traits: np.ndarray
    covs: np.ndarray
    modes: np.ndarray
    shares: np.ndarray


@dataclass(frozen=True)
class MStep:
    """Each covariance is drawn toward its own diagonal as if by `shrinkage` units, and gains the `least` variances."""

    count: int
    shrinkage: float
    least: np.ndarray

    def __call__(self, guesses: WeightedTraits) -> ModePriors:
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
        return ModePriors((weights + 0.5) / (weights + 0.5).sum(), np.array(means), np.array(joints))


class EStep:
    """Over the cases and modes of some units. `known` has each unit's mode, or -1."""

    def __init__(self, cases: Candidates, noise: np.ndarray, known: np.ndarray) -> None:
        self.cases, self.sums, self.known = cases, cases.sums(noise), known[cases.units]
        ends = np.append(cases.firsts[1:], len(cases.units)) - 1
        self.draws = np.where(cases.paces[cases.firsts, 1] == cases.paces[ends, 1], *_CASES_A_UNIT.values())

    def weigh(self, priors: ModePriors) -> Mixture:
        """Its log-likelihoods lack a constant."""
        return Mixture(self.cases.units, self.sums, [self._mode(priors, mode) for mode in range(len(priors.weights))])

    def _mode(self, priors: ModePriors, mode: int) -> Mode:
        law, paces = (priors.mean[mode], priors.cov[mode]), self.cases.paces
        offset, weights, cov = given_pace(*law)
        logs = np.log(self.cases.widths * priors.weights[mode]) + log_pace(*law, paces)
        logs[(self.known >= 0) & (self.known != mode)] = -np.inf
        return Mode(logs, offset[:, None] + weights @ paces.T, cov)

    def guesses(self, priors: ModePriors) -> WeightedTraits:
        drawn = self.weigh(priors).quantiles(self.draws)
        return WeightedTraits(
            np.hstack([self.cases.paces[drawn.cases], drawn.means]), drawn.covs, drawn.modes, drawn.shares
        )
