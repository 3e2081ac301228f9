"""The library's families and those of scipy.stats as distributions of an observation, with their M-steps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dbn_engine import Gamma, Geometric, Gompertz, LogNormal, ModelError, Normal, Poisson, StudentT, Weibull
from dbn_engine.internal import Distribution, is_frozen

_LEAST_MEAN = 1e-12
"""Of a count that is always 0."""
_LEAST_SHAPE = 0.01
DF_RANGE = 0.5, 1000.0
_GUMBEL_SD = np.pi / np.sqrt(6)
_REWEIGHTINGS = 10

_IN_SCIPY: dict[type, Callable[[Any], tuple]] = {
    Normal: lambda one: ("norm", one.mean, one.sd),
    LogNormal: lambda one: ("lognorm", one.sigma, 0, one.median),
    Weibull: lambda one: ("weibull_min", one.shape, 0, one.scale),
    Gamma: lambda one: ("gamma", one.shape, 0, one.scale),
    Gompertz: lambda one: ("gompertz", one.level, 0, 1 / one.rate),
    Poisson: lambda one: ("poisson", one.mean),
    Geometric: lambda one: ("geom", one.probability),
    StudentT: lambda one: ("t", one.df, one.mean, one.scale),
}


class Floors(NamedTuple):
    """The least standard deviation that learning allows: of the values, and of their logarithms."""

    plain: float
    logarithmic: float


_NO_FLOORS = Floors(0.0, 0.0)


@dataclass(frozen=True)
class Sample:
    """Weighted values. Most of these families have no shorter sufficient statistic."""

    values: np.ndarray
    weights: np.ndarray

    def __add__(self, other: Sample) -> Sample:
        return Sample(np.append(self.values, other.values), np.append(self.weights, other.weights))

    def mean(self, terms: np.ndarray) -> float:
        return float(self.weights @ terms / self.weights.sum())


@dataclass(frozen=True)
class Standard(Distribution):
    """`given` is what the user declared. One that is frozen by scipy.stats is never learned."""

    given: Any
    floors: Floors = _NO_FLOORS

    @property
    def free_count(self) -> int:
        return 0 if is_frozen(self.given) else len(astuple(self.given))

    def _call(self, method: str, *first: np.ndarray, **options: Any) -> Any:
        from scipy import stats

        if is_frozen(self.given):
            family, numbers = self.given, []
        else:
            name, *numbers = _IN_SCIPY[type(self.given)](self.given)
            family = getattr(stats, name)
        is_count = isinstance(getattr(family, "dist", family), stats.rv_discrete)
        with np.errstate(over="ignore", divide="ignore"):
            return getattr(family, "logpmf" if is_count and method == "logpdf" else method)(*first, *numbers, **options)

    def log_density(self, values: np.ndarray) -> np.ndarray:
        return self._call("logpdf", values)

    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        return self._call("rvs", size=count, random_state=random)

    def moments(self) -> tuple[float, float]:
        if isinstance(self.given, StudentT) and self.given.df <= 1:  # For this, scipy.stats gives an infinite mean.
            return np.nan, np.inf
        return self._call("stats")

    def statistics(self, values: np.ndarray, weights: np.ndarray) -> Any:
        return Sample(values, weights)

    def maximise(self, statistics: Any) -> Standard:
        """A declared row may lie beyond a floor, and is then kept for as long as it is the better."""
        if isinstance(self.given, Weibull | Gamma) and not statistics.values.all():
            raise ModelError(
                f"{self.given} cannot be learned from a value of exactly 0, which has no upper bound on its density; "
                "record it as half the sensor's resolution, or give the zeros a state of their own"
            )
        found = _M_STEPS[type(self.given)](statistics, self.floors, self.given)
        return replace(self, given=max(found, self.given, key=lambda one: _score(one, statistics)))

    @property
    def is_at_limit(self) -> bool:
        """Whether it is as narrow as the floors allow."""
        one, (plain, logarithmic) = self.given, self.floors
        match one:
            case Normal(sd=spread) | StudentT(scale=spread):
                return spread <= 1.01 * plain
            case Gompertz():
                return _GUMBEL_SD / one.rate <= 1.01 * plain
            case LogNormal():
                return one.sigma <= 1.01 * logarithmic
            case Weibull():
                return _GUMBEL_SD / one.shape <= 1.01 * logarithmic
            case Gamma():
                return one.shape**-0.5 <= 1.01 * logarithmic
        return False

    def __str__(self) -> str:
        return str(self.given)


def _score(distribution: Any, sample: Sample) -> float:
    return sample.mean(Standard(distribution).log_density(sample.values))


def _search(profile: Callable[[float], float], low: float, high: float) -> float:
    """Where a profile log-likelihood is highest."""
    from scipy.optimize import minimize_scalar

    bounds = np.log([min(low, high), high])
    found = minimize_scalar(lambda log: -profile(np.exp(log)), bounds=bounds, options={"xatol": 1e-9})
    return float(np.exp(found.x))


def _normal(sample: Sample, floors: Floors, _: Normal) -> Normal:
    mean = sample.mean(sample.values)
    return Normal(mean, max(np.sqrt(sample.mean((sample.values - mean) ** 2)), floors.plain))


def _log_normal(sample: Sample, floors: Floors, _: LogNormal) -> LogNormal:
    logs = np.log(sample.values)
    mean = sample.mean(logs)
    return LogNormal(np.exp(mean), max(np.sqrt(sample.mean((logs - mean) ** 2)), floors.logarithmic))


def _weibull(sample: Sample, floors: Floors, _: Weibull) -> Weibull:
    logs = np.log(sample.values / sample.values.max())
    mean_log = sample.mean(logs)

    def profile(shape: float) -> float:
        return np.log(shape / sample.mean(np.exp(shape * logs))) + shape * mean_log

    shape = _search(profile, _LEAST_SHAPE, _GUMBEL_SD / floors.logarithmic)
    return Weibull(sample.values.max() * sample.mean(np.exp(shape * logs)) ** (1 / shape), shape)


def _gamma(sample: Sample, floors: Floors, _: Gamma) -> Gamma:
    """The root of the score, since the profile of a narrow one is flat to rounding."""
    from scipy.optimize import brentq
    from scipy.special import digamma

    mean = sample.mean(sample.values)
    gap = -sample.mean(np.log(sample.values / mean))

    def slope(log_shape: float) -> float:
        return log_shape - digamma(np.exp(log_shape)) - gap

    low, high = np.log([_LEAST_SHAPE, max(floors.logarithmic**-2, _LEAST_SHAPE)])
    shape = np.exp(high if slope(high) >= 0 else low if slope(low) <= 0 else brentq(slope, low, high))
    return Gamma(mean / shape, shape)


def _gompertz(sample: Sample, floors: Floors, given: Gompertz) -> Gompertz:
    if not (mean := sample.mean(sample.values)):
        return given

    def level(rate: float) -> float:
        return 1 / sample.mean(np.expm1(rate * sample.values))

    highest = min(_GUMBEL_SD / floors.plain, 600 / sample.values.max())  # Beyond that the level underflows.
    rate = _search(lambda rate: np.log(level(rate) * rate) + rate * mean, 1e-6 / mean, highest)
    return Gompertz(level(rate), rate)


def _student(sample: Sample, floors: Floors, given: StudentT) -> StudentT:
    """Reweighted least squares for the centre and the scale, and then the best degrees of freedom for those."""
    from scipy.special import betaln

    mean, scale = given.mean, given.scale
    for _ in range(_REWEIGHTINGS):
        trust = (given.df + 1) / (given.df + ((sample.values - mean) / scale) ** 2)
        mean = sample.mean(trust * sample.values) / sample.mean(trust)
        scale = max(np.sqrt(sample.mean(trust * (sample.values - mean) ** 2) / sample.mean(trust)), floors.plain)
    squares = ((sample.values - mean) / scale) ** 2

    def profile(df: float) -> float:
        return -betaln(df / 2, 0.5) - np.log(df) / 2 - (df + 1) / 2 * sample.mean(np.log1p(squares / df))

    return StudentT(mean, scale, _search(profile, *DF_RANGE))


_M_STEPS: dict[type, Callable[[Sample, Floors, Any], Any]] = {
    Normal: _normal,
    LogNormal: _log_normal,
    Weibull: _weibull,
    Gamma: _gamma,
    Gompertz: _gompertz,
    Poisson: lambda sample, *_: Poisson(max(sample.mean(sample.values), _LEAST_MEAN)),
    Geometric: lambda sample, *_: Geometric(min(1 / sample.mean(sample.values), 1.0)),
    StudentT: _student,
}


def as_distribution(row: Any, floors: Floors = _NO_FLOORS) -> Distribution:
    return row if isinstance(row, Distribution) else Standard(row, floors)


def as_declared(distribution: Distribution) -> Any:
    return distribution.given if isinstance(distribution, Standard) else distribution
