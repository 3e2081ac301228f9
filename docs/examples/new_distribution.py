"""A new observation distribution: the count of faults in a step, Poisson with a rate that depends on the state."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import poisson

from dbn_engine.internal import Distribution


@dataclass(frozen=True)
class Count(Distribution):
    rate: float

    def log_density(self, values):
        return poisson.logpmf(values, self.rate)

    def statistics(self, values, weights):
        return np.array([weights.sum(), weights @ values])

    def maximise(self, statistics):
        steps, faults = statistics
        return Count(faults / steps)

    def sample(self, count, random):
        return random.poisson(self.rate, count)

    def moments(self):
        return self.rate, self.rate
