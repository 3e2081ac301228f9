"""The law of the time until an event: the one result type for remaining life."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError
from inference.results import EXACT

_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class RemainingLife:
    """The time from a unit's last step of evidence to the first step of an event; 0 if it holds already.

    For one unit a figure is a number and a curve is a Series over time. For a fleet they are a Series and a
    DataFrame, with a row for each unit. Times are in the evidence's own unit, in which a step lasts `step`.
    """

    _chances: np.ndarray
    _late: np.ndarray
    _never: np.ndarray
    _mean_steps: np.ndarray
    units: pd.Index | None = None
    step: Any = 1
    method: str = EXACT

    @property
    def probabilities(self) -> Any:
        """The probability of each time, from 0 to the horizon."""
        return self._curve(self._chances, "probability")

    @property
    def reliability(self) -> Any:
        """The probability of outlasting each time."""
        return self._curve(self._lasting()[:, 1:], "reliability")

    @property
    def hazard(self) -> Any:
        """The probability of each time, given that no earlier one was it."""
        with np.errstate(invalid="ignore"):
            return self._curve(self._chances / self._lasting()[:, :-1], "hazard")

    @property
    def horizon(self) -> Any:
        return (self._chances.shape[1] - 1) * self.step

    @property
    def beyond(self) -> Any:
        """The probability of outlasting the horizon, which includes `never`."""
        return self._figure(self._late + self._never, "beyond")

    @property
    def never(self) -> Any:
        """The probability that the event never comes."""
        return self._figure(self._never, "never")

    @property
    def mean(self) -> Any:
        """The mean of the whole law, whatever the horizon; infinite if the event may never come."""
        return self._time(self._mean_steps, "mean")

    @property
    def median(self) -> Any:
        return self.quantile(0.5)

    def quantile(self, level: float) -> Any:
        """The first time by which the event has this probability. It is NaN if that lies past the horizon."""
        _check_level(level)
        if level <= 0.5:
            is_reached = np.cumsum(self._chances, axis=1) >= level * (1 - _ROUNDING)
        else:
            is_reached = self._lasting()[:, 1:] <= (1 - level) * (1 + _ROUNDING)
        unreached = np.where(self._never >= 1 - level, np.inf, np.nan)
        return self._time(np.where(is_reached[:, -1], is_reached.argmax(axis=1), unreached), level)

    def error_probability(self, estimate: Any, tolerance: Any) -> Any:
        """The probability that the time differs from an estimate by less than `tolerance`.

        This is equation 12 of Foulliaron et al. (2017). For a fleet, either may be given for each unit.
        """
        centre, width = self._in_steps(estimate), self._in_steps(tolerance)
        last = self._chances.shape[1] - 1
        chance = (self._chances * (np.abs(np.arange(last + 1) - centre) < width - _ROUNDING)).sum(axis=1)
        is_unknown = ((centre + width)[:, 0] > last + 1) & (self._late > _ROUNDING)
        return self._figure(np.where(is_unknown, np.nan, chance), "error_probability")

    def confidence_interval(self, estimate: Any, level: float = 0.9) -> tuple[Any, Any]:
        """The narrowest interval centred on an estimate that holds the time with this probability, cut at 0."""
        _check_level(level)
        centre, last = self._in_steps(estimate), self._chances.shape[1] - 1
        distances = np.abs(np.arange(last + 1) - centre)
        order = np.argsort(distances, axis=1, kind="stable")
        is_reached = np.cumsum(np.take_along_axis(self._chances, order, axis=1), axis=1) >= level * (1 - _ROUNDING)
        width = np.take_along_axis(np.sort(distances, axis=1), is_reached.argmax(axis=1)[:, None], axis=1)[:, 0]
        is_known = is_reached[:, -1] & ((centre[:, 0] + width <= last + 1) | (self._late <= _ROUNDING))
        width = np.where(is_known, width, np.where(self._never > 1 - level, np.inf, np.nan))
        return self._time(np.maximum(centre[:, 0] - width, 0), "low"), self._time(centre[:, 0] + width, "high")

    def _in_steps(self, times: Any) -> np.ndarray:
        """One time for each unit, as a column."""
        if isinstance(times, pd.Series) and self.units is not None:
            times = times.reindex(self.units)
        steps = np.asarray((np.array(times) if isinstance(times, list) else times) / self.step, dtype=float)
        if steps.shape not in {(), (len(self._chances),)} or not np.all(steps >= 0):
            raise EvidenceError("an estimate or tolerance is a time of 0 or more: one for all units, or one for each")
        return np.broadcast_to(steps, len(self._chances))[:, None]

    def capped(self, cap: Any) -> RemainingLife:
        """The law of the least of this time and `cap`, which must be a whole number of steps."""
        steps = round(cap / self.step) if np.isfinite(cap / self.step) else -1
        if steps < 0 or abs(cap / self.step - steps) > 1e-6:
            raise EvidenceError(f"the cap must be a whole number of steps of {self.step}, not {cap}")
        if steps > self._chances.shape[1] and self._late.max() > _ROUNDING:
            raise EvidenceError(f"the cap of {cap} lies past the horizon of {self.horizon}")
        chances = np.zeros((len(self._chances), steps + 1))
        kept = min(steps, self._chances.shape[1])
        chances[:, :kept], chances[:, steps] = self._chances[:, :kept], self._lasting()[:, kept]
        none = np.zeros(len(chances))
        return replace(self, _chances=chances, _late=none, _never=none, _mean_steps=chances @ np.arange(steps + 1))

    def _lasting(self) -> np.ndarray:
        """P(steps >= k) for k from 0 to one past the horizon, summed from the small end."""
        terms = np.column_stack([self._chances, self._late + self._never])
        return np.cumsum(terms[:, ::-1], axis=1)[:, ::-1]

    def _time(self, steps: np.ndarray, name: object) -> Any:
        if isinstance(self.step, np.timedelta64):
            return self._figure(pd.Index(np.where(np.isfinite(steps), steps, np.nan)) * pd.Timedelta(self.step), name)
        return self._figure(steps * self.step, name)

    def _figure(self, values: Any, name: object) -> Any:
        return values.tolist()[0] if self.units is None else pd.Series(values, self.units, name=name)

    def _curve(self, values: np.ndarray, name: str) -> Any:
        times = pd.Index(np.arange(values.shape[1]) * self.step, name="time")
        return pd.Series(values[0], times, name=name) if self.units is None else pd.DataFrame(values, self.units, times)

    def __repr__(self) -> str:
        summary = f"mean={self.mean}, median={self.median}" if self.units is None else f"{len(self.units)} units"
        return f"RemainingLife({summary}, method={self.method!r})"


def _check_level(level: float) -> None:
    if not 0 < level < 1:
        raise EvidenceError(f"a level must be above 0 and below 1, not {level!r}")
