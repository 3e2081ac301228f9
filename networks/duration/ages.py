"""When each unit was new, and so which of its lives have a known age."""

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError
from inference.internal import as_times
from networks.time_units import as_elapsed

_FIRST_YEAR, _LAST_YEAR = 1000, 2500
_EPOCH = np.datetime64("1970-01-01")


def as_installations(
    column: pd.Series, times: np.ndarray, owner: np.ndarray, unit: str | None, dated: bool
) -> np.ndarray:
    """A column of numbers or dates, with gaps, on the clock of the times."""
    numbers, days = np.full((2, len(column)), np.nan)
    if (is_given := column.notna().to_numpy()).any():
        moments = as_times(column[is_given])
        (days if moments.dtype.kind == "M" else numbers)[is_given] = as_elapsed(moments)[0]
    return on_clock(str(column.name), numbers, days, pd.Series(times, owner), unit, dated)


def on_clock(
    name: str, numbers: np.ndarray, days: np.ndarray, times: pd.Series, unit: str | None, dated: bool
) -> np.ndarray:
    """Installations, each a number or a day since 1970, in the terms of the `times`, which are indexed by unit.

    On a calendar, a number that is no year, such as 0 or 9999, is a placeholder and becomes NaN.
    """
    are_years = not dated and times.between(_FIRST_YEAR, _LAST_YEAR).all()
    has_dates = not np.isnan(days).all()
    if dated or (are_years and (unit == "year" or has_dates)):
        numbers = _years_only(name, numbers, has_dates)
    if dated:
        return np.where(np.isnan(numbers), days, _day_in(numbers, times))
    if has_dates and not (are_years and unit in (None, "year")):
        raise EvidenceError(
            f"{name} holds dates, but the times are neither dates nor years; give it as numbers on the times' clock"
        )
    years = _year_of(days)
    return np.where(np.isnan(numbers), years if (times % 1).any() else np.floor(years), numbers)


def _years_only(name: str, numbers: np.ndarray, has_dates: bool) -> np.ndarray:
    is_year = (numbers >= _FIRST_YEAR) & (numbers <= _LAST_YEAR)
    others = np.unique(numbers[~is_year & ~np.isnan(numbers)])
    if len(others := np.setdiff1d(others, [-1, 0, 9999])):
        raise EvidenceError(
            f"{name} holds {others[0]:g}, which is no year{' or date' * has_dates}. It must say when the unit was new, "
            "as 1965 does, and not its age; leave the cell empty where that is not known"
        )
    return np.where(is_year, numbers, np.nan)


def _new_year(years: np.ndarray) -> np.ndarray:
    """The first day of each."""
    return ((np.nan_to_num(years, nan=1970) - 1970).astype(np.int64).astype("M8[Y]") - _EPOCH).astype(float)


def _year_of(days: np.ndarray) -> np.ndarray:
    """With its fraction."""
    years = (_EPOCH + np.floor(np.nan_to_num(days)).astype(np.int64)).astype("M8[Y]").astype(float) + 1970
    return years + (days - _new_year(years)) / (_new_year(years + 1) - _new_year(years))


def _day_in(years: np.ndarray, times: pd.Series) -> np.ndarray:
    """A whole year stands for its middle, or for the unit's first record if that came earlier in the year."""
    start = _new_year(years)
    days = start + np.where(years % 1 == 0, 0.5, years % 1) * (_new_year(years + 1) - start)
    first = times.groupby(level=0).transform("min").to_numpy()
    return np.where(first >= start, np.minimum(days, first), days)


def installations(table: pd.DataFrame) -> tuple[pd.Series, dict[str, int]]:
    """For records in order of unit and time: when the unit then in place was new, or NaN; and what was odd.

    A later time than the unit's first record is a rebuilding. Any other change only corrects the register.
    """
    owner = table["unit"]
    stated = table["installed"].groupby(owner).ffill().groupby(owner).bfill()
    first = table["time"].groupby(owner).transform("first")
    counts_now = (stated <= table["time"]) & ((stated >= first) | (owner.diff() != 0))
    installed = stated.where(counts_now).groupby(owner).cummax().groupby(owner).ffill()
    is_overruled = (stated != installed) & (stated <= table["time"])
    counts = {
        "units of unknown age": owner[stated.isna()].nunique(),
        "rows before installation": int((stated > table["time"]).sum()),
        "units with a corrected installation": owner[is_overruled].nunique(),
    }
    return installed, counts
