"""What the layouts of records share: their units, their times, and what those are counted in."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import DBNError, FileError
from dbn_engine.internal import check_choice
from networks.internal import Span, checked_unit, in_plural, unit_called, unit_in_name
from virmalab.records.advice import LayoutError, as_command_options
from virmalab.records.cells import plain, texts
from virmalab.records.recognition import further_key
from virmalab.records.record_table import RecordTable
from virmalab.records.reshaping import TIME_SOURCES, Reshaping
from virmalab.records.sources import Sources
from virmalab.records.time_titles import are_years
from virmalab.records.wide_table import Wanted

ARRANGEMENT = ("unit", "time_from", "repeats")
"""The options in which records for a prediction may differ from those of the fit."""
AGREE = "agree"


class RecordLayout(ABC):
    """How a table of records is read. Each kind is a dataclass, whose fields are what a model file stores."""

    unit: str
    time: str
    dates: bool
    date_order: str | None
    time_unit: str | None
    time_from: str
    repeats: str | None

    @property
    @abstractmethod
    def named_columns(self) -> list[str]:
        """All that an option names."""

    @property
    @abstractmethod
    def usual_repeats(self) -> str:
        """The rule to suggest for records that share a unit and a time."""

    def _check_arrangement(self, rules: Collection[str]) -> None:
        check_choice("time_from", self.time_from, TIME_SOURCES)
        if self.repeats is not None and self.repeats not in rules:
            raise DBNError(f"for these records, repeats is one of {', '.join(rules)}, not {self.repeats!r}")

    def _reshaped(self, data: Sources, observed: Sequence[str], **further: Any) -> RecordTable:
        return Reshaping(self.unit, self.time, self.time_from, Wanted(observed, **further)).open(data)

    def _given_time_unit(self, table: RecordTable) -> str | None:
        """Times such as 2013 in a header or in the names of files are years, unless something says otherwise."""
        if self.time_unit or self.time_from == "column" or unit_in_name(self.time) or table.unit_of(self.time):
            return self.time_unit
        return "year" if are_years(table.coded(self.time)[1]) else None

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

    def _check_time_unit(self, table: RecordTable) -> None:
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

    def __init__(self, layout: RecordLayout, table: RecordTable) -> None:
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

    def merged(self, values: pd.DataFrame, rules: Mapping[str, str], apart: Sequence[str] = ()) -> pd.DataFrame:
        """One row for those that share a unit, a time and `apart`, under the first one's label.

        Each other column has a rule, which passes over gaps: one of pandas' aggregations, or `AGREE`.
        """
        keys = [self.owners.codes, self.times, *(values[name].to_numpy() for name in apart)]
        owners = values.groupby(keys, sort=False).ngroup().to_numpy()
        firsts, sizes = np.unique(owners, return_index=True, return_counts=True)[1:]
        if len(firsts) == len(values):
            return values
        groups = values.groupby(owners)
        for name in (name for name, rule in rules.items() if rule == AGREE):
            differs = values[name].notna() & (values[name] != groups[name].transform("first"))
            if differs.any():
                row = differs.argmax()
                clash = self._clash(row, firsts[owners[row]], f"another {name}")
                raise FileError(f"{clash}, so the two have no {self.layout.repeats}")
        shared = sizes[sizes > 1]
        layout = self.layout
        warnings.warn(
            f"{self.table.cell(layout.unit, firsts[np.argmax(sizes > 1)])} and on: {shared.sum():,} records share "
            f"their {layout.unit} and {layout.time}, and become {len(shared):,} by taking the {layout.repeats}",
            stacklevel=2,
        )
        rules = {name: "first" if rule == AGREE else rule for name, rule in rules.items()}
        return groups.agg(rules | dict.fromkeys(apart, "first")).set_axis(firsts)

    def _clash(self, row: int, other: int, what: str) -> str:
        cell, earlier = (self.table.cell(self.layout.unit, one) for one in (row, other))
        time = self.layout.time
        if self.layout.time_from == "header":
            codes, times = self.table.coded(time)
            time = f"{time}, {times[codes[row]]},"
        unit = f"{self.layout.unit} {self.owners[row]!r}"
        return f"{cell}: {unit} has {what} for the same {time} on {earlier.seen_from(cell)}"

    def _advice(self, problem: str, columns: Collection[str]) -> LayoutError:
        layout = self.layout
        options = {"repeats": layout.usual_repeats}
        remedy = f"If they are repeated observations, say which counts, as with {as_command_options(options)}"
        taken = [layout.unit, layout.time, *texts(layout.unit), *columns]
        if (key := further_key(self.table, taken, self.owners.codes, self.times)) is not None:
            options = {"unit": f"{layout.unit},{key}"}
            remedy = (
                f"{remedy}. If they are of different units, as {key!r} suggests, give {as_command_options(options)}"
            )
        return LayoutError(problem, remedy, options)

    def repeated(self, values: pd.DataFrame, what: str, apart: Sequence[str] = (), *, gaps_clash: bool) -> np.ndarray:
        """The rows that say again what an earlier one said. Two that disagree are refused, unless `apart` differs."""
        order = self.order
        same = np.flatnonzero((np.diff(self.owners.codes[order]) == 0) & (np.diff(self.times[order]) == 0))
        rows = np.union1d(order[same], order[same + 1])
        shared = values.iloc[rows].set_index([self.owners.codes[rows], self.times[rows]])
        shared = shared.reset_index(names=[0, 1]).set_axis(rows)
        is_repeat, keys = shared.duplicated(), [0, 1, *apart]
        distinct = shared[~is_repeat] if gaps_clash else shared[~is_repeat].dropna()
        if len(clashes := distinct.index[distinct.duplicated(keys)]):
            row = clashes[0]
            other = distinct.index[(distinct[keys] == distinct.loc[row, keys]).all(axis=1)][0]
            raise self._advice(self._clash(row, other, what), self.layout.named_columns)
        return rows[is_repeat]


def _stated_unit(table: RecordTable, time: str) -> str | None:
    """That which a row of units under the header gives."""
    stated = table.unit_of(time)
    return None if stated is None else unit_in_name(f"time {stated}") or unit_called(stated)


def read_timing(table: RecordTable, time: str, step: Any, given_unit: str | None, *, dates: bool) -> dict[str, Any]:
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
