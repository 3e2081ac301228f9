"""The remaining life of units of known age, each under its own mixture of lifetime distributions.

One unit may wear a thousand times as fast as another, so no one list of steps would serve them all. The figures are
therefore found from the survival function, and curves are listed only when they are asked for.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from dbn_engine import EvidenceError
from inference import RemainingLife
from inference.internal import Accuracy, check_level
from networks.lifetimes.families import Family

_CELLS_AT_ONCE = 2**18
_GRID_POINTS, _GRID_TAIL = 3000, 1e-30
_MOST_STEPS = 2.0**52
_ROUNDING = 1e-12


class Components(NamedTuple):
    """Each is a distribution of the `family`, with its weight in the mixture of one of the `rows`."""

    family: Family
    rows: np.ndarray
    shapes: np.ndarray
    scales: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class MixedLife:
    """In whole steps from each row's age. It answers as a `RemainingLife` does, with curves up to `horizon` steps.

    A unit is known to have worked until the age `seen`, which is NaN if it has failed. Its survival so far does not
    reweigh the mixture, since the fit has counted it.

    The mean is that at the `estimates`, if they are given. The mixture's own is ruled by its least likely parameters,
    and after few failures is astronomical.
    """

    components: Components
    ages: np.ndarray
    seen: np.ndarray
    step: float
    horizon: int
    method: Accuracy
    estimates: Components | None = None
    cap: float = np.inf

    @property
    def units(self) -> pd.Index:
        return pd.RangeIndex(len(self.ages))

    def survival(self, time: Any) -> np.ndarray:
        """The probability of outlasting a time, one for all rows or one for each. It need be no whole step."""
        own = self.components
        return np.bincount(own.rows, own.weights * self._lasting((self.ages + time)[own.rows]), len(self.ages))

    @property
    def mean(self) -> pd.Series:
        if self.estimates is not None:
            return replace(self, components=self.estimates, estimates=None).mean
        if (limit := self.cap / self.step) <= self.horizon:
            return replace(self, horizon=int(np.ceil(limit)), cap=np.inf).listed.capped(self.cap).mean
        steps = self._steps_beyond(0)
        if np.isfinite(limit):
            whole = np.floor(limit)
            steps += (limit - whole) * self.survival(whole * self.step) - self._steps_beyond(whole)
        return pd.Series(np.clip(steps * self.step, 0, self.cap), name="mean")

    @property
    def mixed_mean(self) -> pd.Series:
        return replace(self, estimates=None).mean

    @property
    def median(self) -> pd.Series:
        return self.quantile(0.5)

    def quantile(self, level: float) -> pd.Series:
        """By bisection, below Markov's bound."""
        check_level(level)
        low = np.full(len(self.ages), -1.0)
        high = np.fmin(np.ceil(2 * self._steps_beyond(0) / max(1 - level, _ROUNDING)), _MOST_STEPS)
        while (high - low > 1).any():
            middle = np.ceil(np.sqrt((low + 2) * (high + 1)) - 1).clip(low + 1, np.maximum(high - 1, low + 1))
            is_reached = self.survival(middle * self.step) <= (1 - level) * (1 + _ROUNDING)
            low = np.where(is_reached, low, np.minimum(middle, high - 1))
            high = np.where(is_reached, middle, high)
        steps = np.where(high < _MOST_STEPS, high, np.inf)
        return pd.Series(np.minimum(steps * self.step, self.cap), name=level)

    def capped(self, cap: Any) -> Any:
        if not isinstance(cap, Real) or not 0 <= float(cap) < np.inf:
            raise EvidenceError(f"the cap must be a time of 0 or more, not {cap!r}")
        return replace(self, cap=min(float(cap), self.cap))

    @cached_property
    def listed(self) -> RemainingLife:
        own, count = self.components, len(self.ages)
        mixing = sparse.csr_array((own.weights, (own.rows, np.arange(len(own.rows)))), (count, len(own.rows)))
        times = self.step * np.arange(self.horizon + 1)[:, None]
        pieces = np.array_split(times, min(len(times), len(times) * len(own.rows) // _CELLS_AT_ONCE + 1))
        lasting = np.hstack([mixing @ self._lasting(self.ages[own.rows] + piece).T for piece in pieces])
        probabilities = np.maximum(-np.diff(lasting, axis=1, prepend=1), 0)
        probabilities[self.seen == self.ages, 0] = 0
        mean = self.mean.to_numpy() / self.step
        return RemainingLife(probabilities, lasting[:, -1], np.zeros(count), mean, self.method, self.units, self.step)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(RemainingLife, name):
            raise AttributeError(name)
        if np.isfinite(self.cap):
            return getattr(replace(self, cap=np.inf).listed.capped(self.cap), name)
        return getattr(self.listed, name)

    def _log_survival(self, ages: np.ndarray) -> np.ndarray:
        own = self.components
        with np.errstate(all="ignore"):
            return own.family.log_survival(ages / own.scales, own.shapes)

    @cached_property
    def _log_seen(self) -> np.ndarray:
        return self._log_survival(self.seen[self.components.rows])

    def _lasting(self, ages: np.ndarray) -> np.ndarray:
        """Under each component. Where it cannot have lasted until it was seen, it fails in the next instant."""
        with np.errstate(invalid="ignore"):
            lasting = np.fmax(np.exp(self._log_survival(ages) - self._log_seen), 0)
        return np.fmax(lasting, ages <= self.seen[self.components.rows]) if np.isinf(self._log_seen).any() else lasting

    def _steps_beyond(self, steps: float) -> np.ndarray:
        """The expected number of whole steps after so many. The rounding up is exact for a constant hazard."""
        own = self.components
        ages = self.ages[own.rows] + steps * self.step
        left = np.zeros(len(ages))
        for shape in np.unique(own.shapes):
            is_own = own.shapes == shape
            left[is_own] = np.interp(ages[is_own] / own.scales[is_own], *_mean_residual_life(own.family, shape))
        with np.errstate(divide="ignore", over="ignore"):
            whole = -1 / np.expm1(-self.step / (left * own.scales))
        return np.bincount(own.rows, own.weights * self._lasting(ages) * whole, len(self.ages))


@lru_cache(maxsize=16)
def _mean_residual_life(family: Family, shape: float) -> tuple[np.ndarray, np.ndarray]:
    """At a grid of ages, for the scale 1. The hazard is taken as constant from each to the next."""
    with np.errstate(all="ignore"):
        first, last = np.clip([family.in_scipy.ppf(1e-9, shape), family.in_scipy.isf(_GRID_TAIL, shape)], 1e-100, 1e100)
        grids = [np.geomspace(first, last, _GRID_POINTS), np.linspace(0, last, _GRID_POINTS)]
        ages = np.unique(np.concatenate([*grids, np.geomspace(last, 1e4 * last, _GRID_POINTS)]))
        logs = family.log_survival(ages, shape)
        ages, logs = ages[logs > -1 / _ROUNDING], logs[logs > -1 / _ROUNDING]
        areas = np.log(np.diff(ages) * special.exprel(np.diff(logs))) + logs[:-1]
        return ages[:-1], np.exp(np.logaddexp.accumulate(areas[::-1])[::-1] - logs[:-1])
