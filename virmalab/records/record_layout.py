"""What the layouts of records share: their units, their times, and what those are counted in."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import DBNError, FileError
from networks.internal import Span, checked_unit, in_plural, unit_called, unit_in_name
from virmalab.records.cells import plain
from virmalab.records.text_table import TextTable


class RecordLayout:
    """How a table of records is read. Each kind is a dataclass, whose fields are what a model file stores."""

    unit: str
    time: str
    dates: bool
    date_order: str | None
    time_unit: str | None

    @property
    def known_time_unit(self) -> str | None:
        """A layout from version 1 of the model file has only its column's name to tell it."""
        return "day" if self.dates else self.time_unit or self._implied_time_unit()

    def _implied_time_unit(self) -> str | None:
        return unit_in_name(self.time)

    @property
    def time_words(self) -> str:
        """The unit of a remaining life, in the plural."""
        if unit := self.known_time_unit:
            return in_plural(unit)
        return "time units" if self.time.strip().lower() == "time" else f"units of {self.time}"

    def _check_time_unit(self, table: TextTable) -> None:
        """A table that states its unit of time must state the model's."""
        stated, own = _stated_unit(table, self.time), self.known_time_unit
        if stated and own and stated != own and not self.dates and unit_in_name(stated):
            raise FileError(
                f"{table.path}: {self.time} is in {in_plural(stated)}, and the model's in {in_plural(own)}; convert it"
            )

    @staticmethod
    def _check_distinct(columns: Sequence[str]) -> None:
        if len(set(map(plain, columns))) < len(columns):
            raise DBNError(f"each of the columns {columns} must be a different one")


class RecordKeys:
    """The unit and the time of each record."""

    def __init__(self, layout: RecordLayout, table: TextTable) -> None:
        self.layout, self.table = layout, table
        self.owners = table.names(layout.unit)
        self.times = table.times(layout.time, layout.dates, layout.date_order)

    @property
    def units(self) -> pd.Series:
        return pd.Series(self.owners.categories.array.take(self.owners.codes))

    @cached_property
    def order(self) -> np.ndarray:
        """The rows by unit, in order of appearance, and then by time."""
        return np.lexsort((self.times, self.owners.codes))

    def repeats(self, values: pd.DataFrame, what: str, apart: Sequence[str] = (), *, gaps_clash: bool) -> np.ndarray:
        """The rows that say again what an earlier one said. Two that disagree are refused, unless `apart` differs."""
        order = self.order
        same = np.flatnonzero((np.diff(self.owners.codes[order]) == 0) & (np.diff(self.times[order]) == 0))
        rows = np.union1d(order[same], order[same + 1])
        shared = values.iloc[rows].set_index([self.owners.codes[rows], self.times[rows]])
        shared = shared.reset_index(names=[0, 1]).set_axis(rows)
        is_repeat, keys = shared.duplicated(), [0, 1, *apart]
        distinct = shared[~is_repeat] if gaps_clash else shared[~is_repeat].dropna()
        if len(clashes := distinct.index[distinct.duplicated(keys)]):
            row, lines = clashes[0], self.table.lines
            other = distinct.index[(distinct[keys] == distinct.loc[row, keys]).all(axis=1)][0]
            raise FileError(
                f"{self.table.path}, line {lines[row]}: {self.layout.unit} {self.owners[row]!r} has {what} "
                f"for the same {self.layout.time} on line {lines[other]}"
            )
        return rows[is_repeat]


def _stated_unit(table: TextTable, time: str) -> str | None:
    """That which a row of units under the header gives."""
    stated = table.unit_of(time)
    return None if stated is None else unit_in_name(f"time {stated}") or unit_called(stated)


def read_timing(table: TextTable, time: str, step: Any, given_unit: str | None, *, dates: bool) -> dict[str, Any]:
    """The `time_unit`, which the user gave or else the table shows, and the `step` in it. Dates count in days."""
    unit = checked_unit(given_unit)
    if dates and unit not in (None, "day"):
        raise FileError(f"{table.path}: {time} holds dates, which are counted in days, so leave out the time unit")
    unit = "day" if dates else unit or _stated_unit(table, time) or unit_in_name(time)
    if isinstance(step, Span) and step.length_in(unit) is None:
        raise FileError(
            f"{table.path}: {time} holds no dates, so give the step as a number in its own unit, or name that unit "
            "with --time-unit"
        )
    return {"time_unit": unit, "step": step.length_in(unit) if isinstance(step, Span) else step}
