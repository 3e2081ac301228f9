"""The M-step for a row that follows a parametric law of a stay."""

from dataclasses import astuple, dataclass

import numpy as np

from dbn_engine.internal import Duration
from inference.compiler.slots import interval_sums

_LOG_OF_NOTHING = -1e3
"""Stands for the logarithm of an underflow, so that the search can back away from it."""


def to_logs(law: Duration) -> np.ndarray:
    return np.log(astuple(law))


def from_logs(like: Duration, logs: np.ndarray) -> Duration:
    return type(like)(*np.clip(np.exp(np.clip(logs, -50, 50)), *np.transpose(like.bounds)))


def log_prior(law: Duration, centre: Duration, precision: float) -> float:
    return -precision * float(np.sum((to_logs(law) - to_logs(centre)) ** 2)) / 2


@dataclass(frozen=True)
class Stays:
    """Expected numbers of whole stays of each length, of stays met with so many steps left, and of draws
    from each interval of lengths; and the prior.
    """

    whole: np.ndarray
    remaining: np.ndarray
    intervals: np.ndarray
    restricted: np.ndarray
    centre: Duration
    precision: float

    @property
    def total(self) -> float:
        return float(self.whole.sum() + self.remaining.sum())

    def score(self, law: Duration) -> float:
        score = log_prior(law, self.centre, self.precision) + self.whole @ _finite(
            law.log_probabilities(len(self.whole))
        )
        if self.remaining.any():
            score += self.remaining @ _finite(law.log_remaining(len(self.whole)))
        if len(self.restricted):
            masses = interval_sums(law.probabilities(len(self.whole)), self.intervals)
            score -= self.restricted @ np.log(np.where(masses > 0, masses, 1.0))
        return float(score)

    def best(self, law: Duration) -> Duration:
        """A law of the same family that scores at least as well."""
        from scipy.optimize import minimize

        if not self.total:
            return law
        size = max(self.total, abs(self.score(law)))
        found = minimize(
            lambda logs: -self.score(from_logs(law, logs)) / size,
            to_logs(law),
            method="SLSQP",
            jac="3-point",
            bounds=np.log(law.bounds),
            options={"ftol": 1e-14},
        )
        return max(law, from_logs(law, found.x), key=self.score)


def _finite(logs: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(logs), logs, _LOG_OF_NOTHING)
