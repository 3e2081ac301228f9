"""A table of ages, as `lifetime` and `predict` read it."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import DBNError, FileError
from networks.internal import DAYS, lifetime_rules
from virmalab.records.cells import meaning, parse_number, parse_yes_no, plain
from virmalab.records.covariate_table import times_with_gaps
from virmalab.records.dates import parse_dates
from virmalab.records.text_table import TextTable
from virmalab.records.unused import note_unused

SINCE_WORDS = ("0", "previous")
"""What `since` may be in place of a column: no failed unit was seen working, or it was at the inspection before."""
_LARGEST_STATUS = 2
_YEARS, _PLACEHOLDERS = (1700, 2200), (0, -1, 9999)
_ASSUMED = {
    "event": "every unit is taken to have failed",
    "count": "each row is taken for one unit",
    "entry": "every unit is taken to have been watched from new",
}
_LIKE_SINCE = re.compile(r"since|left|lower|previous|prev|(last )?(seen|ok|good|working)( \w+)?")
_LIKE_TALLY = re.compile(r"(\w+ )*(fail(s|ed|ures)?|cracked|broken|dead|deaths|events)( \w+)*")
_LIKE_UNIT = re.compile(r"(\w+ )?id|(unit|asset|serial|system|machine|engine|vehicle|equipment)( (no|number|name))?")


@dataclass(frozen=True)
class AgeColumns:
    """Where a table holds the ages. Its fields are what a model file stores.

    With `installed`, ages run from that column, and times are in days if `dates`. A unit with no time of its own was
    watched `until` then, as all are in the register of a `logged` fit. With `tallied`, the `event` is how many of a
    row's `count` failed. Those of a `total` that have no row still ran at the last age. Where a logged failure
    ends a life, `ended` has the time of each by its unit, since a prediction reads only the register.
    """

    time: str
    event: str | None = None
    entry: str | None = None
    count: str | None = None
    since: str | None = None
    unit: str | None = None
    recurrent: bool = False
    installed: str | None = None
    until: float | None = None
    dates: bool = False
    date_order: str | None = None
    logged: bool = False
    tallied: bool = False
    total: int | None = None
    covariates: Sequence[str] = ()
    categories: Sequence[str] = ()
    ended: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not all(isinstance(name, str) for name in self.names):
            raise DBNError(f"the names of columns are text, not {self.names}")
        if (self.until is not None or self.logged) and not (
            isinstance(self.until, int | float) and np.isfinite(self.until)
        ):
            raise DBNError(f"the end of a log is a number, not {self.until!r}")
        if not all(isinstance(time, int | float) and np.isfinite(time) for time in self.ended.values()):
            raise DBNError("the times of the failures in a log are numbers")

    @property
    def names(self) -> list[str]:
        since = None if self.since in SINCE_WORDS else self.since
        named = [self.event, self.entry, self.count, since, self.unit, self.installed, *self.covariates]
        return [self.time, *(name for name in named if name is not None)]

    def as_ages(self, elapsed: np.ndarray, time_unit: str | None) -> np.ndarray:
        """Differences of times, in the model's unit."""
        return elapsed / DAYS[time_unit or "day"] if self.dates else elapsed

    def installations(self, table: TextTable) -> np.ndarray:
        """A placeholder among years is refused, since one unit two thousand years old would rule the fit."""
        new = table.times(str(self.installed), self.dates, self.date_order)
        is_placeholder = np.isin(new, _PLACEHOLDERS)
        is_year = (new >= _YEARS[0]) & (new <= _YEARS[1])
        if not self.dates and (is_year | is_placeholder).all() and is_year.sum() > is_placeholder.sum():
            problem = f"{self.installed} {new[is_placeholder.argmax()]:g} is no year, so the age is not known"
            advice = f"correct or leave out such rows ({is_placeholder.sum():,} in all)"
            check_rows(table, is_year, f"{problem}; {advice}")
        return new

    def check_watch(self, table: TextTable, rows: pd.DataFrame, time_unit: str | None) -> None:
        """Failures that count for longer than the running units do would make the life too short."""
        if self.until is None:
            return
        ages, failed = rows["ages"].to_numpy(), rows["failed"].to_numpy()
        watched = self.as_ages(self.until - self.installations(table), time_unit)
        if (~failed & (ages == watched)).any():
            problem = (
                "this failure is after --log-until, when the watch of the running units ends. Give the time until "
                f"which every failure is recorded, or leave {self.time} empty for later ones"
            )
            check_rows(table, ~(failed & (ages > watched)), problem)

    def moment(self, given: Any, flag: str) -> float:
        """A time that an option gives, on the clock of `installed`."""
        with suppress(ValueError):
            if self.dates:
                return float(parse_dates([(np.zeros(1, int), [str(given)])], self.date_order)[0])
            return parse_number(str(given))
        raise DBNError(f"{flag} must be {'a date such as 2020-12-31' if self.dates else 'a number'}, not {given!r}")

    def read(self, table: TextTable, time_unit: str | None, covariates: pd.DataFrame | None = None) -> pd.DataFrame:
        """The table row for row, with the arguments of `networks.fit_lifetimes` as its columns.

        If it is `tallied`, a row has `failed` only if all its units did, and `failures` says how many.
        """
        ages, since, entry = self._ages(table) if self.installed is None else self._ages_by_clock(table, time_unit)
        is_open = np.isnan(ages)
        count = 1 if self.count is None else table.times(self.count, has_dates=False)
        failures = self._failures(table, count) if self.tallied else None
        failed = ~is_open if self.event is None else self._failed(table) if failures is None else failures > 0
        check_rows(table, ~(is_open & failed), f"{self.time} is empty, though the unit failed")
        ages = np.where(is_open, since, ages) if is_open.any() else ages
        check_rows(table, ~np.isnan(ages), self._why_no_age())
        rows = pd.DataFrame({"ages": ages, "failed": failed, "entry": entry, "count": count, "since": since})
        units = None if self.unit is None else table.names(self.unit)
        for is_sound, problem in lifetime_rules(
            **rows, owners=None if units is None else units.codes, covariates=covariates
        ):
            check_rows(table, is_sound, problem)
        if failures is not None:
            rows = rows.assign(failed=rows["failed"] & (failures == count), failures=failures)
        return rows if units is None else rows.assign(unit=np.asarray(units))

    def _ages(self, table: TextTable) -> tuple[np.ndarray, np.ndarray, Any]:
        """At the end, when last seen working, and at entry."""
        entry = 0 if self.entry is None else table.times(self.entry, has_dates=False)
        if self.since is not None and self.since not in SINCE_WORDS:
            ages, since = table.numbers([self.time, self.since], gaps=[""])
            return ages, since, entry
        if table.has_dates(self.time):
            raise FileError(
                f"{table.path}: {self.time} has dates, and no ages. Give --installed, the column of the date when "
                "each unit was new"
            )
        ages = table.times(self.time, has_dates=False)
        return ages, self._since(table, ages), entry

    def _ages_by_clock(self, table: TextTable, time_unit: str | None) -> tuple[np.ndarray, np.ndarray, Any]:
        new = self.installations(table)

        def ages_in(name: str) -> np.ndarray:
            return self.as_ages(times_with_gaps(table, name, self.dates, self.date_order) - new, time_unit)

        ages = ages_in(self.time)
        check_rows(table, ~(ages < 0), f"{self.time} is before {self.installed}")
        since = self._since(table, ages) if self.since is None or self.since in SINCE_WORDS else ages_in(self.since)
        if self.until is not None:
            is_unseen = np.isnan(ages) & (np.isnan(since) | (self.since in SINCE_WORDS))
            since = np.where(is_unseen, np.maximum(self.as_ages(self.until - new, time_unit), 0), since)
        elif self.since in SINCE_WORDS:
            since = np.where(np.isnan(ages), np.nan, since)
        return ages, since, 0 if self.entry is None else np.fmax(ages_in(self.entry), 0)

    def _since(self, table: TextTable, ages: np.ndarray) -> np.ndarray:
        """Where no column gives it. An inspection before is one of the same unit, or else of all."""
        if self.since != "previous":
            return ages if self.since is None else np.zeros(len(ages))
        looks = pd.DataFrame({"owner": 0 if self.unit is None else table.names(self.unit).codes, "age": ages})
        distinct = looks.drop_duplicates().sort_values("age")
        distinct["before"] = distinct.groupby("owner")["age"].shift(fill_value=0)
        return looks.merge(distinct, how="left")["before"].to_numpy()

    def _why_no_age(self) -> str:
        if self.installed is None:
            return f"{self.time} and {self.since} are both empty"
        return (
            f"{self.time} is empty. If such units still run, give --log-until, the time until which they were watched"
        )

    def _failed(self, table: TextTable) -> np.ndarray:
        try:
            return table.column(str(self.event), parse_yes_no).to_numpy()
        except FileError as error:
            if not holds_counts(table, str(self.event)):
                raise
            raise FileError(f"{error}. {_how_to_count(str(self.event))}") from None

    def _failures(self, table: TextTable, count: Any) -> np.ndarray:
        failures = table.times(str(self.event), has_dates=False)
        is_sound = (failures >= 0) & (failures <= count) & (failures % 1 == 0)
        check_rows(table, is_sound, f"{self.event} must be a whole number, from 0 up to the row's {self.count}")
        return failures

    def notes(self, table: TextTable) -> list[str]:
        """Warn of the columns that look as if they matter and that no option names, and give the notes."""
        assumed = {option: words for option, words in _ASSUMED.items() if getattr(self, option) is None}
        if "" in table.coded(self.time)[1] and self.event is None:
            assumed["event"] = f"a unit is taken to have failed unless its {self.time} is empty"
        tallies = [name for name in self._others(table) if _LIKE_TALLY.fullmatch(_words(name))]
        if self.event is None and (tallies := [name for name in tallies if holds_counts(table, name)]):
            assumed = {}
            own = [f"each row is taken for failures alone. {_how_to_count(tallies[0])}"]
        else:
            own = list(self._of_counts(table))
        notes = note_unused(table, self.names, assumed)
        for note in [*own, *self._unused(table)]:
            warnings.warn(f"{table.path}: {note}", stacklevel=3)
            notes.append(f"Note: {note}.")
        return notes

    def _of_counts(self, table: TextTable) -> Iterator[str]:
        if self.count is not None and self.event is None and self.total is None and "" not in table.coded(self.time)[1]:
            yield "every unit is taken to have failed. If others outlasted the last age, count all in --total"
        if self.since is None and (self.tallied or (self.count is not None and self.event is None)):
            yield (
                "each failure is taken to have come at exactly its age. If it was only found then, give --since 0 for "
                "units that were inspected once, or --since previous for units inspected at each age"
            )

    def _others(self, table: TextTable) -> list[str]:
        titles = list(map(plain, table.header))
        taken = set(map(plain, self.names))
        return [name for name in table.header if plain(name) not in taken and titles.count(plain(name)) == 1]

    def _unused(self, table: TextTable) -> Iterator[str]:
        for name in self._others(table):
            words = _words(name)
            advice = f"If the column {name!r} says otherwise, give"
            if self.since is None and _LIKE_SINCE.fullmatch(words):
                yield f"each failure is taken to have come at exactly its age. {advice} --since {name}"
            if self.unit is None and _LIKE_UNIT.fullmatch(words) and len(table.coded(name)[1]) < len(table.lines):
                yield f"each row is taken for another unit, or one renewed. {advice} --unit {name}"


def holds_counts(table: TextTable, name: str) -> bool:
    """Whole numbers, and not only those of a status such as 1 and 2."""
    numbers = list(map(meaning, table.coded(name)[1]))
    whole = [number for number in numbers if isinstance(number, int) and number >= 0]
    return len(whole) == len(numbers) and max(whole) > _LARGEST_STATUS


def _how_to_count(name: str) -> str:
    return (
        f"If {name} counts the failed among the units inspected once at that age, give --event {name} --since 0, and "
        f"as --count the column of how many were inspected. If it counts those newly found failed at each inspection "
        f"of the same units, give no --event, but --count {name} --since previous, and as --total the number of units"
    )


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))


def check_rows(table: TextTable, is_sound: np.ndarray, problem: str) -> None:
    if not is_sound.all():
        raise FileError(f"{table.path}, line {table.lines[is_sound.argmin()]}: {problem}")
