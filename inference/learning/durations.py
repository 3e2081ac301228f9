"""The M-step for a row that follows a parametric sojourn-time distribution."""

from dataclasses import astuple, dataclass

import numpy as np

from dbn_engine.internal import Duration
from inference.compiler.slots import interval_sums

_LOG_OF_NOTHING = -1e3
"""Stands for the logarithm of an underflow, so that the search can back away from it."""


def to_logs(duration: Duration) -> np.ndarray:
    return np.log(astuple(duration))


def from_logs(like: Duration, logs: np.ndarray) -> Duration:
    return type(like)(*np.clip(np.exp(np.clip(logs, -50, 50)), *np.transpose(like.bounds)))


def log_prior(duration: Duration, centre: Duration, precision: float) -> float:
    return -precision * float(np.sum((to_logs(duration) - to_logs(centre)) ** 2)) / 2


@dataclass(frozen=True)
class Sojourns:
    """Expected numbers of whole sojourns of each length, of sojourns met with so many steps left, and of draws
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

    def score(self, duration: Duration) -> float:
        score = log_prior(duration, self.centre, self.precision)
        score += self.whole @ _finite(duration.log_probabilities(len(self.whole)))
        if self.remaining.any():
            score += self.remaining @ _finite(duration.log_remaining(len(self.whole)))
        if len(self.restricted):
            masses = interval_sums(duration.probabilities(len(self.whole)), self.intervals)
            score -= self.restricted @ np.log(np.where(masses > 0, masses, 1.0))
        return float(score)

    def best(self, duration: Duration) -> Duration:
        """A distribution of the same family that scores at least as well."""
        from scipy.optimize import minimize

        if not self.total:
            return duration
        size = max(self.total, abs(self.score(duration)))
        found = minimize(
            lambda logs: -self.score(from_logs(duration, logs)) / size,
            to_logs(duration),
            method="SLSQP",
            jac="3-point",
            bounds=np.log(duration.bounds),
            options={"ftol": 1e-14},
        )
        return max(duration, from_logs(duration, found.x), key=self.score)


def _finite(logs: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(logs), logs, _LOG_OF_NOTHING)
