"""The distribution of the time until an event: the one result type for remaining life."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from math import ceil
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError
from dbn_engine.internal import DEFAULT_MEMORY, Axes, require_memory
from inference.arguments import check_level
from inference.results.accuracy import SIMULATED, Accuracy
from inference.results.plots import plot_fan, plot_life

_ROUNDING = 1e-12
_LISTED_TAIL = 1e-9
"""An answer with less than this past its horizon is whole, as far as a mixture needs."""


@dataclass(frozen=True, eq=False, repr=False)
class RemainingLife:
    """The time from a unit's last step of evidence to the first step of an event; 0 if it holds already.

    For one unit a figure is a number and a curve is a Series over time. For a fleet they are a Series and a
    DataFrame, with a row for each unit. `Engine.first_passage` makes one, and so does a model's `remaining_life`.

    Attributes
    ----------
    method : str
        "exact", "simulated", or "approximate" with its cause.
    units : Index or None
        The rows of a fleet.
    step : number
        How long a step lasts. Times are in the evidence's own unit, days for dates.

    Examples
    --------
    >>> from dbn_engine import DBN, Table
    >>> from inference import Engine
    >>> net = DBN()
    >>> health = net.discrete("health", ["ok", "worn"])
    >>> health.define(Table([health.prev], [[0.9, 0.1], [0, 1]]), initial="ok")
    >>> life = Engine(net).first_passage(health == "worn")
    >>> life.reliability.round(2).tolist()[:3], life.quantile(0.9)
    ([1.0, 0.9, 0.81], 22.0)
    """

    _probabilities: np.ndarray
    _late: np.ndarray
    _never: np.ndarray
    _mean_steps: np.ndarray
    method: Accuracy
    units: pd.Index | None = None
    step: Any = 1
    _limit: float = np.inf
    _samples: int = 0

    @staticmethod
    def from_samples(counts: np.ndarray) -> RemainingLife:
        """From the numbers of paths that took 0, 1, 2, ... steps, and last of those that outlasted the horizon."""
        shares = counts / counts.sum(axis=1, keepdims=True)
        listed = counts.shape[1] - 1 if counts[:, -1].any() else int(np.flatnonzero(counts.any(axis=0))[-1]) + 1
        mean = np.where(counts[:, -1] > 0, np.nan, shares @ np.arange(counts.shape[1]))
        late, never = shares[:, -1], np.zeros(len(mean))
        return RemainingLife(shares[:, :listed], late, never, mean, SIMULATED, _samples=int(counts[0].sum()))

    @staticmethod
    def from_probabilities(
        probabilities: np.ndarray, method: Accuracy, *, never: np.ndarray | None = None, horizon: int | None = None
    ) -> RemainingLife:
        """From the probabilities of 0, 1, 2, ... steps, a row for each unit. `never` is that of not arriving."""
        never = np.zeros(len(probabilities)) if never is None else never
        mean = np.where(never > 0, np.inf, probabilities @ np.arange(probabilities.shape[1]))
        listed = probabilities.shape[1] if horizon is None else horizon + 1
        if listed > probabilities.shape[1]:
            probabilities = np.pad(probabilities, ((0, 0), (0, listed - probabilities.shape[1])))
        return RemainingLife(probabilities[:, :listed], probabilities[:, listed:].sum(axis=1), never, mean, method)

    @property
    def probabilities(self) -> Any:
        """The probability of each time, from 0 to `last_time`."""
        return self._curve(self._probabilities, "probability")

    @property
    def reliability(self) -> Any:
        """The probability of outlasting each time."""
        return self._curve(self._lasting()[:, 1:], "reliability")

    @property
    def hazard(self) -> Any:
        """The probability of each time, given that no earlier one was it."""
        with np.errstate(invalid="ignore"):
            return self._curve(self._probabilities / self._lasting()[:, :-1], "hazard")

    @property
    def last_time(self) -> Any:
        """The last time that the curves list: the horizon, in the evidence's unit of time."""
        return self._steps[-1].item() * self.step

    @property
    def beyond(self) -> Any:
        """The probability of outlasting the horizon, which includes `never`."""
        return self._figure(self._late + self._never, "beyond")

    @property
    def never(self) -> Any:
        """The probability that the event never comes. It is NaN if nothing is known of what lies past the horizon."""
        return self._figure(np.where(np.isnan(self._mean_steps), np.nan, self._never), "never")

    @property
    def mean(self) -> Any:
        """The mean of the whole distribution, whatever the horizon; infinite if the event may never come.

        It is NaN if nothing is known of what lies past the horizon, as when a simulated path outlasted it.
        """
        return self._time(self._mean_steps, "mean")

    @property
    def std_error(self) -> Any:
        """Of the mean: 0 unless it is simulated."""
        if not self._samples:
            return self._time(np.zeros(len(self._late)), "std_error")
        variance = (self._probabilities * (self._steps - self._mean_steps[:, None]) ** 2).sum(axis=1)
        return self._time(np.sqrt(variance / (self._samples - 1)), "std_error")

    @property
    def median(self) -> Any:
        """The first time by which the event has a probability of one half."""
        return self.quantile(0.5)

    def quantile(self, level: float) -> Any:
        """The first time by which the event has this probability.

        Parameters
        ----------
        level : float
            A probability above 0 and below 1.

        Returns
        -------
        float or Series
            Infinite if the level is never reached, and NaN if it is reached only past the horizon.
        """
        check_level(level)
        if level <= 0.5:
            is_reached = np.cumsum(self._probabilities, axis=1) >= level * (1 - _ROUNDING)
        else:
            is_reached = self._lasting()[:, 1:] <= (1 - level) * (1 + _ROUNDING)
        unreached = np.where(self._never >= 1 - level, np.inf, np.nan)
        return self._time(np.where(is_reached[:, -1], self._steps[is_reached.argmax(axis=1)], unreached), level)

    def error_probability(self, estimate: Any, tolerance: Any) -> Any:
        """The probability that the time differs from an estimate by less than a tolerance.

        This is equation 12 of Foulliaron et al. (2017).

        Parameters
        ----------
        estimate, tolerance : float, array or Series
            A time: one for all units, or one for each.

        Returns
        -------
        float or Series
            NaN where it depends on what lies past the horizon.
        """
        centre, width = self._in_steps(estimate), self._in_steps(tolerance)
        last = self._probabilities.shape[1] - 1
        probability = (self._probabilities * (np.abs(self._steps - centre) < width - _ROUNDING)).sum(axis=1)
        is_unknown = ((centre + width)[:, 0] > last + 1) & (self._late > _ROUNDING)
        return self._figure(np.where(is_unknown, np.nan, probability), "error_probability")

    def confidence_interval(self, estimate: Any, level: float = 0.9) -> tuple[Any, Any]:
        """The narrowest interval centred on an estimate that holds the time with this probability, cut at 0.

        Parameters
        ----------
        estimate : float, array or Series
            A time: one for all units, or one for each.
        level : float, default 0.9
            A probability above 0 and below 1.

        Returns
        -------
        low, high : float or Series
            NaN where they depend on what lies past the horizon.
        """
        check_level(level)
        centre, last = self._in_steps(estimate), self._probabilities.shape[1] - 1
        distances = np.abs(self._steps - centre)
        order = np.argsort(distances, axis=1, kind="stable")
        held = np.cumsum(np.take_along_axis(self._probabilities, order, axis=1), axis=1)
        is_reached = held >= level * (1 - _ROUNDING)
        width = np.take_along_axis(np.sort(distances, axis=1), is_reached.argmax(axis=1)[:, None], axis=1)[:, 0]
        is_known = is_reached[:, -1] & ((centre[:, 0] + width <= last + 1) | (self._late <= _ROUNDING))
        width = np.where(is_known, width, np.where(self._never > 1 - level, np.inf, np.nan))
        return self._time(np.maximum(centre[:, 0] - width, 0), "low"), self._time(centre[:, 0] + width, "high")

    def crps(self, truth: Any) -> Any:
        """The continuous ranked probability score against the true time: the integral of (F - its step at the truth)^2.

        What may come after the horizon counts up to the later of the horizon and the truth.

        Parameters
        ----------
        truth : float, array or Series
            A time: one for all units, or one for each.

        Returns
        -------
        float or Series
            In the unit of time; lower is better.
        """
        steps, lasting = self._in_steps(truth), self._lasting()[:, 1:]
        edges = np.column_stack([np.tile(self._steps, (len(steps), 1)), np.maximum(steps, self._steps[-1])])
        before = np.diff(np.minimum(edges, steps))
        return self._time((before * (1 - lasting) ** 2 + (np.diff(edges) - before) * lasting**2).sum(axis=1), "crps")

    def plot(self, kind: str = "density", *, unit: Any = None, ax: Axes | None = None) -> Axes:
        """Draw the distribution.

        Parameters
        ----------
        kind : {"density", "distribution"}, default "density"
            The probability of each time, or the cumulative one.
        unit : optional
            In a fleet, the unit to draw, at its last time.
        ax : Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        Axes
            Those drawn on.
        """
        return plot_life(self, kind, unit, ax)

    def plot_fan(self, *, unit: Any = None, ax: Axes | None = None) -> Axes:
        """Draw the median and two bands over time, from distributions that were asked for at several times.

        Parameters
        ----------
        unit : optional
            In a fleet, the unit to draw.
        ax : Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        Axes
            Those drawn on.
        """
        return plot_fan(self, unit, ax)

    def _in_steps(self, times: Any) -> np.ndarray:
        """One time for each unit, as a column."""
        if isinstance(times, pd.Series) and self.units is not None:
            times = times.reindex(self.units)
        steps = np.asarray(times, dtype=float) / self.step
        if steps.shape not in {(), (len(self._probabilities),)} or not np.all(steps >= 0):
            raise EvidenceError("an estimate or tolerance is a time of 0 or more: one for all units, or one for each")
        return np.broadcast_to(steps, len(self._probabilities))[:, None]

    def capped(self, cap: Any) -> RemainingLife:
        """The distribution of the least of this time and a cap.

        Parameters
        ----------
        cap : float
            A time of 0 or more.

        Returns
        -------
        RemainingLife
            For the same units.
        """
        if not isinstance(cap, Real) or not 0 <= float(cap) < np.inf:
            raise EvidenceError(f"the cap must be a time of 0 or more, not {cap!r}")
        limit, listed = min(round(cap / self.step, 9), self._limit), self._probabilities.shape[1]
        steps = ceil(limit)
        if steps > listed and self._late.max() > _ROUNDING:
            raise EvidenceError(f"the cap of {cap} lies past the horizon of {self.last_time}")
        if steps > listed and not self._never.any():
            return self
        require_memory(32 * len(self._late) * steps, DEFAULT_MEMORY, f"a distribution up to {cap}", "give a lower cap")
        probabilities = np.zeros((len(self._late), steps + 1))
        kept = min(steps, listed)
        none = np.zeros(len(self._late))
        probabilities[:, :kept], probabilities[:, steps] = self._probabilities[:, :kept], self._lasting()[:, kept]
        mean = probabilities @ np.minimum(np.arange(steps + 1), limit)
        return replace(self, _probabilities=probabilities, _late=none, _never=none, _mean_steps=mean, _limit=limit)

    def averaged(self, weights: Any) -> RemainingLife:
        """Mixtures of the units' distributions.

        Parameters
        ----------
        weights : array
            A row for each mixture and a column for each unit. Each row sums to 1.

        Returns
        -------
        RemainingLife
            With a row for each mixture.
        """
        mean = weights @ np.nan_to_num(self._mean_steps, nan=0.0, posinf=0.0)
        mean = np.where(weights @ np.isnan(self._mean_steps).astype(float) > 0, np.nan, mean)
        mean = np.where(weights @ np.isinf(self._mean_steps).astype(float) > 0, np.inf, mean)
        late, never, units = weights @ self._late, weights @ self._never, pd.RangeIndex(len(mean))
        probabilities = weights @ self._probabilities
        return replace(self, _probabilities=probabilities, _late=late, _never=never, _mean_steps=mean, units=units)

    def ended(self, has_ended: np.ndarray) -> RemainingLife:
        """The same distributions, but 0 for some units.

        Parameters
        ----------
        has_ended : array of bool
            One for each unit.

        Returns
        -------
        RemainingLife
            For the same units.
        """
        probabilities = np.where(has_ended[:, None], self._steps == 0, self._probabilities)
        late, never, mean = (np.where(has_ended, 0.0, part) for part in (self._late, self._never, self._mean_steps))
        return replace(self, _probabilities=probabilities, _late=late, _never=never, _mean_steps=mean)

    def later(self, elapsed: Any, *, ended: Any = 0.0) -> RemainingLife:
        """What is left after some time in which nothing was observed: 0 if the event has come by then.

        Parameters
        ----------
        elapsed : float or array
            One time for all units, or one for each. Between two whole steps the probabilities are linear.
        ended : float or array, default 0
            The probability that the event had come before, where these distributions take it that it had not.

        Returns
        -------
        RemainingLife
            For the same units.
        """
        steps, listed = np.round(self._in_steps(elapsed), 9), self._probabilities.shape[1]
        if ((steps[:, 0] > listed - 1) & (self._late > 1e-9)).any():
            raise EvidenceError(f"a time of {steps.max() * self.step:g} lies past the horizon of {self.last_time}")
        whole, part = np.divmod(np.minimum(steps, listed), 1)
        places = np.minimum(np.arange(listed + 1) + whole.astype(int), listed)
        padded = np.pad(self._probabilities, ((0, 0), (0, 1)))
        moved = np.take_along_axis(padded, places, axis=1)
        probabilities = (1 - part) * moved[:, :-1] + part * moved[:, 1:]
        so_far = np.take_along_axis(padded.cumsum(axis=1), places[:, :1], axis=1)
        probabilities[:, :1] = so_far + part * moved[:, 1:2]
        unlisted = self._mean_steps - self._probabilities @ self._steps - self._late * steps[:, 0]
        mean = probabilities @ self._steps + np.where(self._late + self._never > 0, np.maximum(unlisted, 0), 0)
        running = np.broadcast_to(1 - np.asarray(ended), len(mean))
        probabilities *= running[:, None]
        probabilities[:, 0] = np.minimum(probabilities[:, 0] + ended, 1)
        late, never, mean = (running * np.where(running > 0, one, 0) for one in (self._late, self._never, mean))
        return replace(self, _probabilities=probabilities, _late=late, _never=never, _mean_steps=mean)

    @property
    def _steps(self) -> np.ndarray:
        steps = np.arange(self._probabilities.shape[1])
        return np.minimum(steps, self._limit) if steps[-1] > self._limit else steps

    def _lasting(self) -> np.ndarray:
        """P(steps >= k) for k from 0 to one past the horizon, summed from the small end."""
        terms = np.column_stack([self._probabilities, self._late + self._never])
        return np.cumsum(terms[:, ::-1], axis=1)[:, ::-1]

    def _time(self, steps: np.ndarray, name: object) -> Any:
        return self._figure(steps * self.step, name)

    def _figure(self, values: Any, name: object) -> Any:
        return values.tolist()[0] if self.units is None else pd.Series(values, self.units, name=name)

    def _curve(self, values: np.ndarray, name: str) -> Any:
        times = pd.Index(self._steps * self.step, name="time")
        return pd.Series(values[0], times, name=name) if self.units is None else pd.DataFrame(values, self.units, times)

    def __repr__(self) -> str:
        summary = f"mean={self.mean}, median={self.median}" if self.units is None else f"{len(self.units)} units"
        if (beyond := np.max(self._late + self._never)) > _ROUNDING:
            summary += f", {'' if self.units is None else 'up to '}{beyond:.3g} beyond {self.last_time}"
        return f"RemainingLife({summary}, method={self.method!r})"


def stacked(lives: Sequence[RemainingLife]) -> RemainingLife:
    """One answer from those for several sets of units. It lists the times that any of them does."""
    listed = max(life._probabilities.shape[1] for life in lives)
    probabilities, first = np.zeros((sum(len(life._late) for life in lives), listed)), 0
    for life in lives:
        probabilities[first : first + len(life._late), : life._probabilities.shape[1]] = life._probabilities
        first += len(life._late)
    late, never, mean = (
        np.concatenate(one) for one in zip(*((o._late, o._never, o._mean_steps) for o in lives), strict=True)
    )
    return RemainingLife(probabilities, late, never, mean, max((life.method for life in lives), key=len))


def mixture_of(lives: Iterable[RemainingLife]) -> RemainingLife:
    """The equal mixture of answers for the same units, such as those of several draws of a model.

    They are taken one at a time, so a generator holds no more than two in memory.
    """
    total = next(lives := iter(lives))
    for count, life in enumerate(lives, 2):
        total = _blend(total, life, 1 / count)
    return total


def _blend(first: RemainingLife, second: RemainingLife, share: float) -> RemainingLife:
    """With this share of the second. It lists the times that both know."""
    if np.isfinite(limit := min(first._limit, second._limit)):
        first, second = (life.capped(limit * life.step) for life in (first, second))
    sizes = [life._probabilities.shape[1] for life in (first, second)]
    cut_short = [size for size, life in zip(sizes, (first, second), strict=True) if life._late.max() > _LISTED_TAIL]
    listed = min(cut_short, default=max(sizes))
    probabilities = np.zeros((len(first._late), listed))
    late, never, mean = np.zeros((3, len(first._late)))
    for life, size, weight in zip((first, second), sizes, (1 - share, share), strict=True):
        probabilities[:, :size] += weight * life._probabilities[:, :listed]
        late += weight * (life._late + life._probabilities[:, listed:].sum(axis=1))
        never += weight * life._never
        mean += weight * life._mean_steps
    method = max(first.method, second.method, key=len)  # Each loss of accuracy adds words.
    return RemainingLife(
        probabilities, late, never, mean, method, first.units, first.step, limit, first._samples + second._samples
    )
