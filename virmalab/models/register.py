"""A register of units joined to a log of their failures."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import DBNError, FileError
from networks.internal import DAYS, checked_unit, unit_in_name
from virmalab.models.age_table import AgeColumns, check_rows
from virmalab.records.cells import meaning, parse_yes_no
from virmalab.records.covariate_table import training_covariates
from virmalab.records.dates import check_order, iso_dates
from virmalab.records.installations import note_serial_dates
from virmalab.records.sources import Source
from virmalab.records.text_table import TextTable, open_table
from virmalab.records.unused import note_unused


@dataclass(frozen=True)
class Register:
    """The names of the units and when each was new, row for row. Dates are in days."""

    units: pd.Index
    installed: np.ndarray

    @staticmethod
    def read(table: TextTable, columns: AgeColumns) -> "Register":
        units = pd.Index(np.asarray(table.names(str(columns.unit))))
        check_rows(
            table, ~units.duplicated(), f"this {columns.unit} is already in the register, which has a row a unit"
        )
        return Register(units, columns.installations(table))


@dataclass(frozen=True)
class Joined:
    """`rows` has the arguments of `networks.fit_lifetimes`, and `account` says what became of every record."""

    rows: pd.DataFrame
    covariates: pd.DataFrame
    columns: AgeColumns
    time_unit: str | None
    account: list[str]


@dataclass(frozen=True)
class EventLog:
    """A table with a row for each failure, which is complete from `start` to `end`."""

    source: Source
    start: Any
    end: Any
    first_only: bool

    def joined(self, data: Source, columns: AgeColumns, time_unit: str | None) -> Joined:
        """`columns` has the register's `installed`, the log's `time` and `event`, and the `unit` of both."""
        check_order(columns.date_order)
        unit, installed = str(columns.unit), str(columns.installed)
        table = open_table(data, [unit, installed, *columns.covariates], unit)
        log = open_table(self.source, [unit, columns.time, *filter(None, [columns.event])], unit)
        columns = replace(columns, dates=_have_dates(table, log, columns))
        time_unit = unit_of_ages(columns, time_unit)
        register = Register.read(table, columns)
        if not columns.dates:
            note_serial_dates(table, installed, register.installed, time_unit)
        times = log.times(columns.time, columns.dates, columns.date_order)
        start, end = self._period(times, columns, log.path)
        logged = pd.Index(np.asarray(log.names(unit)))
        owners = register.units.str.casefold().get_indexer(logged.str.casefold())
        is_failure = True if columns.event is None else log.column(columns.event, parse_yes_no).to_numpy()
        events = pd.DataFrame({"owner": owners, "time": times, "failure": is_failure, "line": log.lines})
        events, reasons = self._sifted(events, register, start, end)
        is_watched = register.installed < end
        rows = self._spells(events, register, is_watched, end)
        new = register.installed[rows["owner"]]
        ages = columns.as_ages(rows["time"].to_numpy() - new, time_unit)
        entry = columns.as_ages(np.maximum(start - new, 0), time_unit)
        period = " to ".join(_shown(moment, columns) for moment in (start, end))
        account = [
            f"The register has {len(register.units):,} units, and the log {len(times):,} rows, taken to hold every "
            f"failure from {period}. {len(events):,} failures of {events['owner'].nunique():,} units are used.",
            *_set_aside(table.lines[~is_watched], "register", "installed when the log ends, or later"),
            *(line for reason, lines in reasons.items() for line in _set_aside(lines, "log", reason)),
            *_near_misses(logged[owners < 0].unique(), register.units),
            *_doubts(events, (owners < 0).any()),
        ]
        if columns.event is None:
            account += note_unused(log, [unit, columns.time], {"event": "every row of the log is taken for a failure"})
        if events.empty:
            raise FileError(" ".join([f"{log.path}: no failure is left to fit.", *account]))
        arguments = {"ages": ages, "failed": rows["failure"], "entry": entry, "unit": rows["owner"]}
        covariates = training_covariates(table, columns.covariates, columns.categories, columns.date_order)
        covariates = covariates.iloc[rows["owner"]].reset_index(drop=True)
        columns = replace(columns, until=float(end), logged=True)
        if self.first_only:
            names = register.units[events["owner"]].str.casefold()
            columns = replace(columns, ended=dict(zip(names, events["time"].tolist(), strict=True)))
        return Joined(pd.DataFrame(arguments), covariates, columns, time_unit, account)

    def _period(self, times: np.ndarray, columns: AgeColumns, path: str) -> tuple[float, float]:
        if self.start is None:
            first, early = (_shown(time, columns) for time in np.quantile(times, [0, 0.01], method="lower"))
            raise FileError(
                f"{path}: give --log-from, the time from which the log holds every failure, since a time with no "
                f"records would count as one with no failures. Its first row is of {first}, and 99% are from {early} on"
            )
        start = columns.moment(self.start, "--log-from")
        end = times.max() if self.end is None else columns.moment(self.end, "--log-until")
        if start >= end:
            raise FileError(f"{path}: --log-from must come before the log's end, {_shown(end, columns)}")
        return start, end

    def _sifted(
        self, events: pd.DataFrame, register: Register, start: float, end: float
    ) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
        """The failures that count, in order of time, and the lines of the others by the first reason against each."""
        events = events.sort_values("time", kind="stable")
        faults = {
            "not marked as a failure": ~events["failure"],
            "the unit is not in the register": events["owner"] < 0,
            "not after the unit was installed": events["time"] <= register.installed[events["owner"]],
            "before --log-from": events["time"] < start,
            "after --log-until": events["time"] > end,
        }
        is_kept = pd.Series(True, events.index)
        reasons = {}
        for reason, is_faulty in faults.items():
            reasons[reason] = events["line"][is_kept & is_faulty].to_numpy()
            is_kept &= ~is_faulty
        events = events[is_kept]
        if self.first_only:
            is_later = events["owner"].duplicated()
            reasons["not the unit's first failure in the period"] = events["line"][is_later].to_numpy()
            events = events[~is_later]
        return events, reasons

    def _spells(self, events: pd.DataFrame, register: Register, is_watched: np.ndarray, end: float) -> pd.DataFrame:
        """A row for each failure, and one for each unit that is still watched at the end."""
        running = np.flatnonzero(is_watched)
        if self.first_only:
            running = np.setdiff1d(running, events["owner"])
        ends = pd.DataFrame({"owner": running, "time": end, "failure": False})
        return pd.concat([events[ends.columns], ends], ignore_index=True)


def _have_dates(table: TextTable, log: TextTable, columns: AgeColumns) -> bool:
    has_dates = table.has_dates(str(columns.installed))
    if has_dates != log.has_dates(columns.time):
        raise FileError(
            f"{table.path}: its {columns.installed} and the log's {columns.time} must both be dates, or both numbers "
            "on one clock, such as years"
        )
    return has_dates


def unit_of_ages(columns: AgeColumns, given: str | None) -> str | None:
    unit = checked_unit(given)
    if not columns.dates:
        return unit or unit_in_name(columns.time)
    if unit is not None and unit not in DAYS:
        raise DBNError(f"ages between dates are counted in a unit such as day or year, not {unit}")
    return unit or "day"


def _shown(time: float, columns: AgeColumns) -> str:
    return iso_dates(np.array([time]), with_clock=bool(time % 1))[0] if columns.dates else f"{time:.10g}"


def _set_aside(lines: np.ndarray, table: str, reason: str) -> Iterator[str]:
    if len(lines) == 1:
        yield f"Set aside 1 row of the {table}, on line {lines[0]}: {reason}."
    elif len(lines):
        yield f"Set aside {len(lines):,} rows of the {table}, the first on line {lines.min()}: {reason}."


def _near_misses(strangers: pd.Index, units: pd.Index) -> Iterator[str]:
    """Names stay text, but one table often loses its leading zeros, or gains a decimal point."""
    known = {meaning(name): name for name in units} if len(strangers) else {}
    if alike := [name for name in strangers if meaning(name) in known]:
        yield (
            f"Caution: the log's {alike[0]!r} is not taken for the register's {known[meaning(alike[0])]!r} "
            f"(such units: {len(alike):,}). If they are the same, spell them alike, or their failures are lost."
        )


def _doubts(events: pd.DataFrame, has_strangers: bool) -> Iterator[str]:
    if repeats := events.duplicated(["owner", "time"]).sum():
        yield f"Failures with the same unit and time as another: {repeats:,}. Each counts, so remove any copies."
    if has_strangers:
        yield "Caution: if units left the register because they failed, those that remain make the life too long."
