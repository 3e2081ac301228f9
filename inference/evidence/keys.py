"""Finds the unit and the time of each row of evidence, and does not pass over a column that looks like one."""

import re
import warnings
from collections.abc import Collection, Hashable
from contextlib import suppress

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError
from inference.evidence.clocks import count_steps, successive_gaps, usual_gap
from inference.evidence.columns import as_times, column_of

_OF_UNITS = "unit|asset|item|machine|engine|pump|bridge|turbine|motor|device|vehicle|subject|patient|serial|series"
_UNIT = re.compile(rf"(?:{_OF_UNITS}|seq|sequence|equipment)s?(?: ?(?:id|no|nr|number|name))?|id")
_MAYBE_UNIT = re.compile(r"(?:\w+ )+id")
_TIME = re.compile(r"t|(?:time|date|datetime|time ?stamp|time ?step|step|cycle)(?: (?:s|ms|h|min|d|utc|\w+s))?")
_MAYBE_TIME = re.compile(r"(?:\w+ )*(?:time|date|stamp|step|period|cycle|age|hour|day|week|month|year)s?")
_UNEVEN = 0.35
"""Rows whose gaps stay within this share of the median come at a regular spacing."""
_WHAT = "the evidence"


def _is_called(pattern: re.Pattern[str], name: Hashable) -> bool:
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).casefold())
    return bool(pattern.fullmatch(" ".join(words)))


def _as_times(values: pd.Series | pd.Index) -> pd.Index | None:
    with suppress(EvidenceError):
        return pd.Index(as_times(pd.Series(values.array, name=values.name)))
    return None


def as_dates(values: pd.Series | pd.Index) -> pd.Index | None:
    """The values as dates, spans of time or periods, if that is what they are."""
    if isinstance(values, pd.DatetimeIndex | pd.TimedeltaIndex):
        if values.hasnans:
            raise EvidenceError("the index of the evidence has a row with no time; fill it in, or drop the row")
        return values
    times = None if values.dtype.kind in "biuf" else _as_times(values)
    return None if times is None or times.dtype.kind in "iuf" else times


def steps_of(owner: np.ndarray, times: pd.Index) -> np.ndarray:
    """Each row's step after its unit's first, where no step was given. At any regular spacing, a row is a step."""
    ranks = pd.Series(times).groupby(owner).rank(method="first").to_numpy(dtype=np.int64) - 1
    if isinstance(times, pd.DatetimeIndex) and _share_a_frequency(owner, times):
        return ranks
    numbers = times.asi8 if isinstance(times, pd.PeriodIndex) else np.asarray(times - times.min())
    gaps = successive_gaps(owner, numbers).astype(float)
    if len(gaps) and len(gaps) == len(times) - owner.max() - 1 and np.abs(gaps / np.median(gaps) - 1).max() < _UNEVEN:
        return ranks
    step = None if times.dtype.kind in "mM" else usual_gap(owner, numbers)
    return count_steps(owner, times, step, skips_weekends=True).steps


def _share_a_frequency(owner: np.ndarray, times: pd.DatetimeIndex) -> bool:
    if times.freq is not None and not owner.any():
        return True
    with warnings.catch_warnings(action="ignore"):  # Pandas announces another type for what is only compared here.
        rows = pd.Series(owner).groupby(owner).indices.values()
        found = {times[own].sort_values().inferred_freq if len(own) > 2 else None for own in rows}
    return len(found) == 1 and None not in found


def frame_keys(frame: pd.DataFrame, unit: str | None, time: str | None) -> tuple[pd.Series | None, pd.Series | None]:
    """The columns that are named; and for those that are not, the levels of a two-level index."""
    units, times = (None if name is None else column_of(frame, name, _WHAT) for name in (unit, time))
    if frame.index.nlevels != 2:
        return units, times
    first, second = (frame.index.get_level_values(level) for level in range(2))
    if _is_called(_UNIT, second.name):
        first, second = second, first
    elif unit is None and time is None and _looks_like_time(first) and not _looks_like_time(second):
        raise EvidenceError("the first level of the index seems to hold times; name the levels with unit= and time=")
    spare = [pd.Series(level) for level in (first, second) if level.name is None or level.name not in (unit, time)]
    units = spare[0] if units is None else units
    return units, spare[-1].rename(spare[-1].name or "step") if times is None else times


def _looks_like_time(values: pd.Series | pd.Index) -> bool:
    return _is_called(_TIME, values.name) or _is_called(_MAYBE_TIME, values.name) or as_dates(values) is not None


def check_unnamed(frame: pd.DataFrame, units: pd.Series | None, has_times: bool, used: Collection[Hashable]) -> None:
    """Rows with no unit form one chain, and rows with no time follow one another.

    A column that plainly says otherwise is refused, and one that may say so gets a warning.
    """
    names = [name for name in (*frame.columns, *filter(None, frame.index.names)) if name not in used]
    others = [pd.Series(column_of(frame, name, _WHAT).array, name=name) for name in dict.fromkeys(names)]
    if units is None:
        _check_units(others, has_times)
    if has_times:
        return
    if units is None and frame.index.name is None and 1 < frame.index.nunique() < len(frame):
        _warn(
            "the index of the evidence repeats, but all rows are taken for one unit; if there are several, name "
            "their column with unit=, and if not, drop the index with reset_index(drop=True)"
        )
    owner = np.zeros(len(frame), dtype=np.int64) if units is None else pd.factorize(units)[0]
    _check_times(owner, [one for one in others if _looks_like_time(one) and one.astype(str).nunique() > 1])


def _check_units(columns: list[pd.Series], has_times: bool) -> None:
    for column in columns:
        is_plain = _is_called(_UNIT, column.name)
        if not is_plain and (has_times or not _is_called(_MAYBE_UNIT, column.name)):
            continue
        count = column.astype(str).nunique()
        if count > 1 and (count < len(column) or column.name == "unit"):
            problem = (
                f"the column {column.name!r} seems to name {count:,} units, but all rows are taken for one; name it "
                f"with unit={column.name!r}, and the time with time=, or drop it"
            )
            if is_plain:
                raise EvidenceError(problem)
            _warn(problem)


def _check_times(owner: np.ndarray, columns: list[pd.Series]) -> None:
    read = [(column.name, _as_times(column)) for column in columns]
    if regular := [times for _, times in read if times is not None and _is_row_by_row(owner, times)]:
        if all(times.dtype.kind in "iuf" and usual_gap(owner, times.to_numpy()) not in (1, None) for times in regular):
            _warn(
                f"each row is taken for one step, whatever the column {regular[0].name!r} says; name it with time= "
                "and give step= to say so or otherwise"
            )
        return
    for name, times in read:
        problem = (
            f"the column {name!r} seems to hold times, but the rows are taken for one step after another; name it "
            f"with time={name!r}, and any unit with unit=, or drop it"
        )
        is_plain = _is_called(_TIME, name)
        if times is not None and (is_plain or _rises(owner, times)):
            raise EvidenceError(problem)
        if is_plain or len(str(name).replace("_", " ").split()) == 1:
            _warn(problem)


def _rises(owner: np.ndarray, times: pd.Index) -> bool:
    by_unit = pd.Series(times).groupby(owner)
    return bool(by_unit.is_monotonic_increasing.all()) and by_unit.nunique().sum() == len(times)


def _is_row_by_row(owner: np.ndarray, times: pd.Index) -> bool:
    with suppress(EvidenceError):
        return np.array_equal(steps_of(owner, times), pd.Series(owner).groupby(owner).cumcount())
    return False


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=8)
