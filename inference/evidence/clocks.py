"""How times are counted in steps: as numbers, periods, elapsed time, local days, months or business days."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError

_DAY = pd.Timedelta(days=1)
_RESOLUTIONS = [pd.Timedelta(span) for span in ("1D", "1h", "1min", "1s", "100ms", "10ms", "1ms")]
_CALENDAR_STEP = re.compile(r"(?P<count>\d*) ?(?:(?P<code>B|[MQY][SE]?)(?:-[A-Z]{3})?|(?P<word>month|quarter|year)s?)")
_MONTHS_IN = {"M": 1, "Q": 3, "Y": 12}
_EXACTLY = 1e-6


@dataclass(frozen=True)
class Clock:
    """A step of `length`, for times that are numbers."""

    length: Any = 1
    slack = 1e-3
    """The share of a step by which a time may miss it."""

    def steps(self, origins: Any, times: Any) -> np.ndarray:
        """From each origin to its time. The result need not be whole."""
        return np.asarray((times - origins) / self.length, dtype=float)

    def times(self, origins: Any, steps: np.ndarray) -> Any:
        times = origins + steps * self.length
        return np.round(times, 10) if times.dtype.kind == "f" else times

    @property
    def duration(self) -> Any:
        """The mean length of a step as a number: for dates, in days."""
        return self.length

    def __str__(self) -> str:
        return str(self.length)


class Periods(Clock):
    def steps(self, origins: Any, times: Any) -> np.ndarray:
        return (times.asi8 - origins.asi8) / self.length

    def times(self, origins: Any, steps: np.ndarray) -> Any:
        return pd.PeriodIndex.from_ordinals(origins.asi8 + steps * self.length, freq=origins.freq)


class Elapsed(Clock):
    """A fixed span of time."""

    slack = 0.05

    def times(self, origins: Any, steps: np.ndarray) -> Any:
        return origins + steps * self.length.to_timedelta64()

    @property
    def duration(self) -> float:
        return self.length / _DAY


class Local(Elapsed):
    """A span on the local clock, by which a day is one day even when the clock is changed in it."""

    def steps(self, origins: Any, times: Any) -> np.ndarray:
        return self._local_steps(origins.tz_localize(None), times.tz_localize(None))

    def times(self, origins: Any, steps: np.ndarray) -> Any:
        times = self._local_times(origins.tz_localize(None), steps)
        return times.tz_localize(origins.tz, ambiguous=np.ones(len(times), dtype=bool), nonexistent="shift_forward")

    def _local_steps(self, origins: pd.DatetimeIndex, times: pd.DatetimeIndex) -> np.ndarray:
        return super().steps(origins, times)

    def _local_times(self, origins: pd.DatetimeIndex, steps: np.ndarray) -> pd.DatetimeIndex:
        return super().times(origins, steps)


class Months(Local):
    """`length` calendar months, from and to the same day of the month, or the last if it is shorter."""

    slack, _DAYS = 0.01, 365.25 / 12

    def _local_steps(self, origins: pd.DatetimeIndex, times: pd.DatetimeIndex) -> np.ndarray:
        months = np.rint(np.asarray((times - origins) / _DAY) / self._DAYS).astype(np.int64)
        return (months + np.asarray((times - self._later(origins, months)) / _DAY) / self._DAYS) / self.length

    def _local_times(self, origins: pd.DatetimeIndex, steps: np.ndarray) -> pd.DatetimeIndex:
        return self._later(origins, steps * self.length)

    def _later(self, origins: pd.DatetimeIndex, months: np.ndarray) -> pd.DatetimeIndex:
        month = origins.to_numpy().astype("M8[M]") + months.astype("m8[M]")
        days = month.astype("M8[D]") + (self._day(origins) - 1).astype("m8[D]")
        last = (month + np.timedelta64(1, "M")).astype("M8[D]") - np.timedelta64(1, "D")
        return pd.DatetimeIndex(np.minimum(days, last)) + (origins - origins.normalize())

    def _day(self, origins: pd.DatetimeIndex) -> np.ndarray:
        return origins.day.to_numpy()

    @property
    def duration(self) -> float:
        return self.length * self._DAYS

    def __str__(self) -> str:
        return f"{self.length} month" + "s" * (self.length > 1)


class MonthEnds(Months):
    """The same, but the last day of a month is followed by last days."""

    def _day(self, origins: pd.DatetimeIndex) -> np.ndarray:
        return np.where(origins.is_month_end, 31, origins.day)


class BusinessDays(Local):
    """`length` days from Monday to Friday. A day of the weekend lies between two steps."""

    def _local_steps(self, origins: pd.DatetimeIndex, times: pd.DatetimeIndex) -> np.ndarray:
        first, last = origins.to_numpy().astype("M8[D]"), times.to_numpy().astype("M8[D]")
        late = np.asarray(((times - times.normalize()) - (origins - origins.normalize())) / _DAY)
        return (np.busday_count(first, last) + np.where(np.is_busday(last), late, 0.5)) / self.length

    def _local_times(self, origins: pd.DatetimeIndex, steps: np.ndarray) -> pd.DatetimeIndex:
        days = np.busday_offset(origins.to_numpy().astype("M8[D]"), steps * self.length, roll="forward")
        return pd.DatetimeIndex(days) + (origins - origins.normalize())

    @property
    def duration(self) -> float:
        return self.length * 7 / 5

    def __str__(self) -> str:
        return f"{self.length}B"


@dataclass(frozen=True)
class Count:
    """Times as whole `steps` of a clock after their units' `origins`. `misses` has the rest, in steps."""

    clock: Clock
    origins: Any
    steps: np.ndarray
    misses: np.ndarray

    @staticmethod
    def of(clock: Clock, owner: np.ndarray, times: pd.Index) -> Count:
        origins = pd.Index(pd.Series(times).groupby(owner).min(), name=None)
        ratio = clock.steps(origins[owner], times)
        steps = np.rint(ratio)
        return Count(clock, origins, np.minimum(steps, 2.0**60).astype(np.int64), np.abs(ratio - steps))

    @property
    def is_exact(self) -> bool:
        return bool(self.misses.max() <= _EXACTLY)

    @property
    def fits(self) -> bool:
        return bool(self.misses.max() <= self.clock.slack)


def count_steps(owner: np.ndarray, times: pd.Index, step: Any, *, skips_weekends: bool = False) -> Count:
    """By the first clock that fits the times exactly, or else the first that fits them but for jitter."""
    counts = []
    for clock in _clocks(owner, times, step, skips_weekends):
        counts.append(Count.of(clock, owner, times))
        if counts[-1].is_exact:
            return counts[-1]
    for count in counts:
        if count.fits and not _merges(owner, count.steps, times):
            return count
    count = counts[-1]
    kinds = ", such as '1D', '1h', 'B' for business days or 'M' for months" if times.dtype.kind == "M" else ""
    raise EvidenceError(
        f"{times.name or 'the time'} {times[count.misses.argmax()]} is not a whole number of steps of {count.clock} "
        f"after its unit's first row; give step={kinds}, or round the times to the step that is meant"
    )


def _merges(owner: np.ndarray, steps: np.ndarray, times: pd.Index) -> bool:
    rows = pd.DataFrame({"owner": owner, "step": steps, "time": times}).drop_duplicates()
    return bool(rows.duplicated(["owner", "step"]).any())


def _clocks(owner: np.ndarray, times: pd.Index, step: Any, skips_weekends: bool) -> Iterator[Clock]:
    """Those that may be meant, the likeliest first."""
    if times.dtype.kind in "mM":
        yield from _dated_clocks(spelled(step), times) if step is not None else _guessed(owner, times, skips_weekends)
    elif isinstance(times, pd.PeriodIndex):
        if step is not None and not (isinstance(step, Real) and float(step) >= 1 and float(step) % 1 == 0):
            raise EvidenceError(f"step= must be a positive whole number of periods, not {step!r}")
        yield Periods(times.freq.n if step is None else int(float(step)))
    elif step is None or (isinstance(spelled(step), Real) and 0 < step < np.inf):
        yield Clock(1 if step is None else step)
    else:
        raise EvidenceError(f"step= must be a positive number, not {step!r}")


def spelled(step: Any) -> Any:
    """A step as a plain number or as text, from any of the ways to give one."""
    if isinstance(step, str) or (isinstance(step, Real) and not isinstance(step, np.timedelta64)):
        return step.item() if isinstance(step, np.generic) else step
    if isinstance(step, np.timedelta64) and np.datetime_data(step.dtype)[0] in "MY":
        return f"{step.astype('m8[M]').astype(int)}M"
    if type(step) is pd.DateOffset:
        if step.kwds and step.kwds.keys() <= {"years", "months"}:
            return f"{step.n * (12 * step.kwds.get('years', 0) + step.kwds.get('months', 0))}M"
        with suppress(ValueError):
            return str(step.n * pd.Timedelta(**step.kwds or {"days": 1}))
    if isinstance(step, pd.offsets.BaseOffset):
        return step.freqstr
    with suppress(TypeError, ValueError):
        return str(pd.Timedelta(step))
    return repr(step)


def _dated_clocks(step: Any, times: pd.Index) -> list[Clock]:
    if isinstance(step, str) and (named := _CALENDAR_STEP.fullmatch(step)):
        count, code = int(named["count"] or 1), (named["code"] or named["word"])[0].upper()
        if count and times.dtype.kind == "M":
            return [BusinessDays(count)] if code == "B" else _monthly(count * _MONTHS_IN[code])
    elif isinstance(step, str) and re.search("[A-Za-z:]", step):
        with suppress(ValueError):
            span = pd.Timedelta(re.sub(r"-[A-Z]{3}$", "", "1" * (step[0].isalpha() and step[0] != "P") + step))
            if span > pd.Timedelta(0):
                return _spanning(span, times)
    raise EvidenceError(f"step= must be a positive span of time, such as '1D', '6h', 'B' or 'M', not {step!r}")


def _monthly(months: int) -> list[Clock]:
    return [MonthEnds(months), Months(months)]


def _spanning(span: pd.Timedelta, times: pd.Index) -> list[Clock]:
    if getattr(times, "tz", None) is None:
        return [Elapsed(span)]
    return [Elapsed(span), Local(span)] if span % _DAY else [Local(span), Elapsed(span)]


def _guessed(owner: np.ndarray, times: pd.Index, skips_weekends: bool) -> Iterator[Clock]:
    """The commonest gap: in business days, in months, rounded to a plain span, and as it is."""
    gaps = pd.TimedeltaIndex(successive_gaps(owner, np.asarray(times - times.min())))
    if not len(gaps):
        yield from _spanning(_DAY, times)
        return
    if skips_weekends and are_business_days(owner, times):
        yield BusinessDays(1)
    if times.dtype.kind == "M" and gaps.min() > 27 * _DAY:
        yield from _monthly(int(_commonest(np.rint(np.asarray(gaps / _DAY) / Months().duration))))
    spans = [_commonest(np.asarray(gaps.round(unit))) for unit in _RESOLUTIONS if gaps.min() > unit / 2]
    for span in dict.fromkeys(map(pd.Timedelta, [*spans, _commonest(np.asarray(gaps))])):
        yield from _spanning(span, times)


def are_business_days(owner: np.ndarray, times: pd.Index) -> bool:
    """Whether these are weekdays, most of them on the business day after the one before, across some weekend."""
    if not isinstance(times, pd.DatetimeIndex) or (times.day_of_week > 4).any():
        return False
    days = times.tz_localize(None).to_numpy().astype("M8[D]")
    gaps = successive_gaps(owner, np.busday_count(days.min(), days))
    crosses = (gaps == 1) & (successive_gaps(owner, days.astype(np.int64)) == 3)
    return bool(crosses.any() and len(gaps) == len(days) - owner.max() - 1 and (gaps == 1).mean() > 0.5)


def successive_gaps(owner: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Between the distinct times of each unit."""
    order = np.lexsort((times, owner))
    gaps = np.diff(times[order])[np.diff(owner[order]) == 0]
    gaps = np.round(gaps, 10) if gaps.dtype.kind == "f" else gaps
    return gaps[gaps.astype(bool)]


def _commonest(gaps: np.ndarray) -> Any:
    lengths, counts = np.unique(gaps, return_counts=True)
    return lengths[counts.argmax()] if counts.max() > len(gaps) / 10 else np.sort(gaps)[len(gaps) // 2]


def usual_gap(owner: np.ndarray, times: np.ndarray) -> Any:
    """The commonest time between two successive rows of a unit, or the median if none is common.

    It is None if no unit has two times.
    """
    return _commonest(gaps) if len(gaps := successive_gaps(owner, times)) else None
