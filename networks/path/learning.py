"""EM for the modes' joint priors of a path model."""

from typing import NamedTuple

import numpy as np

from inference.internal import Mixture, Mode
from networks.path.candidates import Candidates
from networks.path.model import given_pace, log_pace

_DRAWS_IF_FAILED, _DRAWS_IF_RUNNING = 4, 12
"""So many candidates of a unit, at even quantiles of its posterior, give the coefficients' moments."""


class ModePriors(NamedTuple):
    weights: np.ndarray
    mean: np.ndarray
    cov: np.ndarray


class WeightedTraits(NamedTuple):
    """Weighted guesses at the units' traits, each with the covariance of its coefficients."""

    traits: np.ndarray
    covs: np.ndarray
    modes: np.ndarray
    shares: np.ndarray


def m_step(guesses: WeightedTraits, count: int, shrinkage: float, least: np.ndarray) -> ModePriors:
    """Each covariance is drawn toward its own diagonal as if by `shrinkage` units, and gains the `least` variances."""
    traits, covs, modes, shares = guesses
    overall = shares @ traits / shares.sum()
    usual = shares @ (traits - overall) ** 2 / shares.sum() + least
    weights = np.bincount(modes, shares, count)
    means, joints = [], []
    for mode, weight in enumerate(weights):
        own = modes == mode
        mean = (shares[own] @ traits[own] + 1e-3 * overall) / (weight + 1e-3)
        scatter = ((traits[own] - mean).T * shares[own]) @ (traits[own] - mean)
        scatter[2:, 2:] += np.tensordot(shares[own], covs[own], 1)
        variances = (np.diag(scatter) + 0.01 * usual) / max(weight, 0.01)
        means.append(mean)
        joints.append((scatter + shrinkage * np.diag(variances)) / (weight + shrinkage))
    return ModePriors((weights + 0.5) / (weights + 0.5).sum(), np.array(means), joints + np.diag(least))


class EStep:
    """The posterior over the candidates and modes of some units. `known` has each unit's mode, or -1."""

    def __init__(self, candidates: Candidates, noise: np.ndarray, known: np.ndarray) -> None:
        self.candidates = candidates
        self.sums = candidates.sums(noise)
        self.known = known[candidates.units]
        lasts = np.append(candidates.firsts[1:], len(candidates.units)) - 1
        has_one_life = candidates.paces[candidates.firsts, 1] == candidates.paces[lasts, 1]
        self.draws = np.where(has_one_life, _DRAWS_IF_FAILED, _DRAWS_IF_RUNNING)

    def weigh(self, priors: ModePriors) -> Mixture:
        """Its log-likelihoods lack a constant."""
        modes = [self._mode(number, *prior) for number, prior in enumerate(zip(*priors, strict=True))]
        return Mixture(self.candidates.units, self.sums, modes)

    def _mode(self, number: int, share: float, mean: np.ndarray, joint: np.ndarray) -> Mode:
        offset, weights, cov = given_pace(mean, joint)
        logs = np.log(self.candidates.widths * share) + log_pace(mean, joint, self.candidates.paces)
        logs[(self.known >= 0) & (self.known != number)] = -np.inf
        return Mode(logs, offset[:, None] + weights @ self.candidates.paces.T, cov)

    def guesses(self, priors: ModePriors) -> WeightedTraits:
        drawn = self.weigh(priors).quantiles(self.draws)
        traits = np.hstack([self.candidates.paces[drawn.cases], drawn.means])
        return WeightedTraits(traits, drawn.covs, drawn.modes, drawn.shares)
