"""Where the lives in a unit's records begin: at a repair, or when the unit was new."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError
from inference.internal import as_flags, as_numbers, as_times, column_of


def is_first(owner: np.ndarray) -> np.ndarray:
    """For records in order of owner and time, as are all that follow."""
    return np.diff(owner, prepend=-1) != 0


def at_last_if_throughout(marks: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """An event that is marked on all of an owner's records happens at the last."""
    is_throughout = pd.Series(marks).groupby(owner).transform("all").to_numpy()
    return marks & (~is_throughout | (np.diff(owner, append=-1) != 0))


def life_starts(
    owner: np.ndarray, times: np.ndarray, repairs: np.ndarray, installed: np.ndarray, is_failed: np.ndarray
) -> np.ndarray:
    """Whether each record is the first of a life: a unit's first, or its first after a repair or an installation.

    A repair that is marked on the very record of a failure comes after it.
    """
    firsts = is_first(owner)
    is_mended = repairs & is_failed & ~np.append(is_failed[1:] & ~firsts[1:], False)
    is_replaced = (np.roll(times, 1) < installed) & (installed <= times)
    return firsts | (repairs & ~is_mended) | np.roll(is_mended, 1) | is_replaced


def life_names(units: pd.Index, owner: np.ndarray) -> pd.Index:
    """`owner` has the unit of each life. Its latest keeps its name, and earlier ones are numbered."""
    if len(owner) == len(units):
        return units
    numbers = pd.Series(owner).groupby(owner).cumcount() + 1
    is_latest = np.diff(owner, append=-1) != 0
    lives = zip(units[owner], numbers, is_latest, strict=True)
    names = [unit if latest else f"{unit} (life {number})" for unit, number, latest in lives]
    return pd.Index(names, name=units.name, tupleize_cols=False)


def births(owner: np.ndarray, times: np.ndarray, starts: np.ndarray, installed: np.ndarray, units: Any) -> np.ndarray:
    """For each life, when it was new; or NaN if no installation lies between the record before it and its first."""
    lasts = pd.Series(times).groupby(owner).transform("last").to_numpy()
    if (is_unborn := installed > lasts).any():
        unit = list(units)[owner[is_unborn.argmax()]]
        raise EvidenceError(
            f"unit {unit!r} is said to be installed after its last record; correct the one or the other"
        )
    life = np.cumsum(starts) - 1
    previous = np.where(is_first(owner), -np.inf, np.roll(times, 1))[starts]
    is_own = (previous[life] < installed) & (installed <= times[starts][life])
    return pd.Series(installed).where(is_own).groupby(life).first().to_numpy()


def in_lives(
    records: pd.DataFrame, units: pd.Index, table: pd.DataFrame, repair: str | None, installed: np.ndarray
) -> tuple[pd.DataFrame, pd.Index, np.ndarray]:
    """The records with a life for their `owner`, the names of the lives, and their ages at their first records."""
    owner, times = records["owner"].to_numpy(), records["time"].to_numpy()
    repairs = np.zeros(len(table), dtype=bool) if repair is None else as_flags(column_of(table, repair), missing=False)
    installed = installed[records.index]
    starts = life_starts(owner, times, repairs[records.index], installed, records["ends"].to_numpy())
    ages = np.nan_to_num(times[starts] - births(owner, times, starts, installed, units))
    return records.assign(owner=np.cumsum(starts) - 1), life_names(units, owner[starts]), ages


def installations(table: pd.DataFrame, installed: Any, origin: Any) -> np.ndarray:
    """For each row, on the clock of the records; or NaN. `installed` is a column, or one time for all."""
    if installed is None:
        return np.full(len(table), np.nan)
    column = column_of(table, installed) if isinstance(installed, str) else pd.Series(installed, table.index)
    if origin is None:
        return as_numbers(column)
    is_given = column.notna().to_numpy()
    days = np.full(len(table), np.nan)
    try:
        if is_given.any():
            days[is_given] = (as_times(column[is_given]) - origin) / pd.Timedelta(days=1)
    except TypeError:
        raise EvidenceError("installed= must hold dates or spans of the same kind as the times") from None
    return days
