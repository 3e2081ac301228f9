"""Finds the unit and the time of each row of evidence, and refuses to pass over a column that looks like one."""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection, Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError
from inference.evidence.clocks import count_steps, usual_gap
from inference.evidence.columns import as_times, column_of

_OF_UNITS = "unit|asset|item|machine|engine|device|vehicle|subject|patient|serial|seq|sequence|series|equipment"
_UNIT_NAME = re.compile(rf"(?:(?:{_OF_UNITS})s?(?: ?(?:id|no|nr|number|name))?|(?:\w+ )*id)")
_TIME_NAME = re.compile(
    r"t|(?:\w+ )*(?:time|date|datetime|time ?stamp|time ?step|step|period|cycle|hour|day|week|month|year)s?"
)
_WHAT = "the evidence"


def _words(name: Hashable) -> str:
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).casefold()))


def as_moments(values: pd.Series | pd.Index) -> pd.Index | None:
    """The values as times, if their type or their name says that they are."""
    if isinstance(values, pd.DatetimeIndex) and not values.hasnans:
        return values
    is_named = bool(_TIME_NAME.fullmatch(_words(values.name)))
    if values.dtype.kind in "biuf" and not is_named:
        return None
    with suppress(EvidenceError):
        times = as_times(pd.Series(values.array, name=values.name))
        return pd.Index(times) if is_named or times.dtype.kind not in "iuf" else None
    if values.dtype.kind in "mM" and isinstance(values, pd.Index):
        raise EvidenceError("the index of the evidence has a row with no time; fill it in, or drop the row")
    return None


def steps_of(owner: np.ndarray, times: pd.Index) -> np.ndarray:
    """Each row's step after its unit's first, where no step was given. At any regular spacing, a row is a step."""
    ranks = pd.Series(times).groupby(owner).rank(method="first").to_numpy(dtype=np.int64) - 1
    if isinstance(times, pd.DatetimeIndex) and all(map(_has_frequency, _by_unit(owner, times))):
        return ranks
    step = usual_gap(owner, times.to_numpy()) if times.dtype.kind in "iuf" else None
    if isinstance(times, pd.PeriodIndex):
        step = usual_gap(owner, times.asi8)
    return count_steps(owner, times, step, skips_weekends=True).steps


def _by_unit(owner: np.ndarray, times: pd.Index) -> Any:
    return (times[rows] if owner.any() else times for rows in pd.Series(owner).groupby(owner).indices.values())


def _has_frequency(times: pd.DatetimeIndex) -> bool:
    with warnings.catch_warnings(action="ignore"):  # Pandas announces another type for what is only tested here.
        return times.freq is not None or (len(times) > 2 and times.sort_values().inferred_freq is not None)


def frame_keys(frame: pd.DataFrame, unit: str | None, time: str | None) -> tuple[pd.Series | None, pd.Series | None]:
    """The columns that are named; and for those that are not, the levels of a two-level index."""
    units, times = (None if name is None else column_of(frame, name, _WHAT) for name in (unit, time))
    if frame.index.nlevels != 2:
        return units, times
    levels = [frame.index.get_level_values(level) for level in range(2)]
    if _UNIT_NAME.fullmatch(_words(levels[1].name)) or (
        as_moments(levels[0]) is not None and as_moments(levels[1]) is None
    ):
        levels.reverse()
    spare = [pd.Series(level) for level in levels if level.name is None or level.name not in (unit, time)]
    units = spare[0] if units is None else units
    return units, spare[-1].rename(spare[-1].name or "step") if times is None else times


def check_unnamed(frame: pd.DataFrame, units: pd.Series | None, has_times: bool, used: Collection[Hashable]) -> None:
    """Rows with no unit form one chain, and rows with no time follow one another. No column may say otherwise."""
    names = [name for name in (*frame.columns, *filter(None, frame.index.names)) if name not in used]
    others = [pd.Series(column_of(frame, name, _WHAT).array, name=name) for name in dict.fromkeys(names)]
    for column in others if units is None else ():
        words, count = _words(column.name), column.astype(str).nunique() if _is_unit(column.name) else 1
        if count > 1 and (count < len(column) or not words.endswith("id")):
            raise EvidenceError(
                f"the column {column.name!r} seems to name {count:,} units, but all rows would be taken for one; name "
                f"it with unit={column.name!r}, and the time with time=, or drop it"
            )
    if units is None and not has_times and frame.index.name is None and 1 < frame.index.nunique() < len(frame):
        warnings.warn(
            "the index of the evidence repeats, but all rows are taken for one unit; if there are several, name "
            "their column with unit=, and if not, drop the index with reset_index(drop=True)",
            stacklevel=6,
        )
    owner = np.zeros(len(frame), dtype=np.int64) if units is None else pd.factorize(units)[0]
    timed = [times for column in others if not has_times and (times := as_moments(column)) is not None]
    timed = [times for times in timed if times.nunique() > 1]
    if timed and not any(_is_row_by_row(owner, times) for times in timed):
        raise EvidenceError(
            f"the column {timed[0].name!r} seems to hold times, and by them the rows are not one step after another; "
            f"name it with time={timed[0].name!r}{', and the unit with unit=' * (units is None)}, or drop it"
        )
    if timed and all(
        times.dtype.kind in "iuf" and usual_gap(owner, times.to_numpy()) not in (1, None) for times in timed
    ):
        warnings.warn(
            f"each row is taken for one step, whatever the column {timed[0].name!r} says; name it with time= and "
            "give step= to say so or otherwise",
            stacklevel=6,
        )


def _is_unit(name: Hashable) -> bool:
    return bool(_UNIT_NAME.fullmatch(_words(name)))


def _is_row_by_row(owner: np.ndarray, times: pd.Index) -> bool:
    with suppress(EvidenceError):
        return np.array_equal(steps_of(owner, times), pd.Series(owner).groupby(owner).cumcount())
    return False
