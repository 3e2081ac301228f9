"""A table with a column for each time, as one with a row for each record."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from dbn_engine import FileError
from virmalab.records import maxima
from virmalab.records.advice import LayoutError, as_command_options
from virmalab.records.cells import meaning, plain, some_of
from virmalab.records.maxima import check_size
from virmalab.records.record_table import Cell, Coded, RecordTable, joined, recoded
from virmalab.records.text_table import TextTable
from virmalab.records.time_titles import YEAR, TimedTitle, are_fiscal_years, stray_among_years, timed_titles


class Wanted(NamedTuple):
    """The columns to be read, beside the unit and the time.

    In a wide table each of the `observed` has a column for each time, and so may the `others` and the `optional`.
    Of those two, only the `events` make a record at a time with no observation.
    `blanks` are marks that stand for an empty cell there, as the NA with which R pads a short history.
    """

    observed: Sequence[str] = ()
    others: Sequence[str] = ()
    optional: Sequence[str] = ()
    events: Sequence[str] = ()
    blanks: Collection[str] = ()


class WideTable(RecordTable):
    """A unit has a record at each time with an observation or an event. Other columns hold for every time."""

    def __init__(self, table: TextTable, keys: Sequence[str], time: str, wanted: Wanted) -> None:
        self.path = table.path
        self._table = table
        self._time = time
        free = [title for title in table.header if plain(title) not in map(plain, keys)]
        families = _families(table, timed_titles(free), wanted)
        self._titles = {plain(name): _by_time(table.path, own) for name, own in families.items()}
        self._times = {key: one for own in self._titles.values() for key, one in own.items()}
        spread = [one.title for own in families.values() for one in own]
        taken = set(map(plain, [*spread, *families]))
        self.header = [time, *families, *(title for title in table.header if plain(title) not in taken)]
        others = [*wanted.others, *wanted.optional]
        self._note_left_out([*keys, *others])
        table.load(spread)
        self._rows, self._slots = self._records(keys, [*spread, *filter(table.has, others)], wanted)
        self._made: dict[str, Coded] = {}

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def account(self) -> list[str]:
        titles = self._time_titles
        return [f"Times are in the header: {len(titles):,} columns, from {titles[0]!r} to {titles[-1]!r}."]

    def _note_left_out(self, used: Sequence[str]) -> None:
        """A title such as "2013 (est.)" among years."""
        rest = [title for title in self.header[1 + len(self._titles) :] if plain(title) not in map(plain, used)]
        in_series = {one.title for stem, own in timed_titles(rest).items() if stem and len(own) > 1 for one in own}
        if odd := [title for title in rest if title not in in_series and (YEAR.search(title) or title[:1].isdigit())]:
            warnings.warn(f"{self.path}: not read as the column of a time: {some_of(odd)}", stacklevel=2)

    def _records(self, keys: Sequence[str], used: Sequence[str], wanted: Wanted) -> tuple[np.ndarray, ...]:
        """For each record, its row in the table and its place among the times."""
        absent = set(map(meaning, ["", *wanted.blanks]))
        is_filled = np.zeros((len(self._table), len(self._times)), dtype=bool)
        for name in [*wanted.observed, *wanted.events]:
            titles = self._titles.get(plain(name), {})
            for slot, time in enumerate(self._times):
                if time in titles:
                    codes, texts = self._table.coded(titles[time].title)
                    is_filled[:, slot] |= np.array([meaning(text) not in absent for text in texts])[codes]
        if not is_filled.any():
            raise FileError(f"{self.path}: the columns of the times are all empty")
        self._note(keys, is_filled.sum(axis=1) == 0, "left out, with nothing at any time")
        is_again = self._repeated(keys)
        is_copy = self._repeated([*keys, *used]) if is_again.any() else is_again
        self._note(keys, is_copy, "left out, as a copy of an earlier one")
        self._note(keys, is_again & ~is_copy, "joined to an earlier one of the same name, as one unit")
        is_filled[is_copy] = False
        check_size(self.path, int(is_filled.sum()), maxima.LINES, "records")
        rows, slots = np.nonzero(is_filled)
        return rows, slots

    def _repeated(self, titles: Sequence[str]) -> np.ndarray:
        columns = (self._table.coded(title) for title in titles)
        cells = [recoded(codes, list(map(plain, texts)))[0] for codes, texts in columns]
        return pd.DataFrame(np.transpose(cells)).duplicated().to_numpy()

    def _note(self, keys: Sequence[str], is_meant: np.ndarray, fate: str) -> None:
        if not len(rows := np.flatnonzero(is_meant)):
            return
        columns = [self._table.coded(key) for key in keys]
        names = ["/".join(texts[codes[row]] for codes, texts in columns) for row in rows]
        lines = self._table.lines[rows]
        where = f"line {lines[0]}: this row is" if len(rows) == 1 else f"from line {lines[0]}: {len(rows):,} rows are"
        warnings.warn(f"{self.path}, {where} {fate} ({','.join(keys)} {some_of(names)})", stacklevel=2)

    def _is_time(self, name: str) -> bool:
        return plain(name) == plain(self._time)

    def _spread(self, name: str) -> list[str | None]:
        """Its title at each time."""
        titles = self._titles[plain(name)]
        return [titles[time].title if time in titles else None for time in self._times]

    def coded(self, name: str) -> Coded:
        if plain(name) not in self._made:
            self._made[plain(name)] = self._make(name)
        return self._made[plain(name)]

    def _make(self, name: str) -> Coded:
        if self._is_time(name):
            return recoded(self._slots, [one.time for one in self._times.values()])
        if plain(name) not in self._titles:
            codes, texts = self._table.coded(name)
            return recoded(codes[self._rows], texts)
        empty = np.zeros(len(self._table), dtype=int), [""]
        codes, texts = joined(empty if title is None else self._table.coded(title) for title in self._spread(name))
        return recoded(codes[self._slots * len(self._table) + self._rows], texts)

    @cached_property
    def _time_titles(self) -> list[str]:
        return [one.title for one in self._times.values()]

    def cell(self, name: str, row: int) -> Cell:
        slot = self._slots[row]
        if self._is_time(name):
            return Cell(self.path, None, f"in the title {self._time_titles[slot]!r}, the time")
        title = self._spread(name)[slot] if plain(name) in self._titles else None
        column = name if title is None else f"in the column {title!r}, {name}"
        return Cell(self.path, self._table.lines[self._rows[row]], column)

    def numbers(self, names: Sequence[str], gaps: Collection[str] = ()) -> np.ndarray:
        return np.array([self._numbers(name, gaps) for name in names]).reshape(len(names), len(self))

    def _numbers(self, name: str, gaps: Collection[str]) -> np.ndarray:
        if self._is_time(name):
            return self._plain_numbers(name)
        if plain(name) not in self._titles:
            return self._table.numbers([name], gaps)[0, self._rows]
        titles = self._spread(name)
        values = np.full((len(titles), len(self._table)), np.nan)
        values[[title is not None for title in titles]] = self._table.numbers(list(filter(None, titles)), {"", *gaps})
        return values[self._slots, self._rows]

    def unit_of(self, name: str) -> str | None:
        if self._is_time(name):
            return next(iter(self._times.values())).unit
        return None if plain(name) in self._titles else self._table.unit_of(name)


def _families(table: TextTable, timed: Mapping[str, list[TimedTitle]], wanted: Wanted) -> dict[str, list[TimedTitle]]:
    """The columns of each name that has one for each time. Those titled by a bare time are for the first."""
    observed, others, optional = wanted.observed, wanted.others, wanted.optional
    families = {name: timed[plain(name)] for name in [*observed, *others, *optional] if plain(name) in timed}
    unmatched = [name for name in observed if name not in families]
    if observed[0] in unmatched and "" in timed and timed[""] not in families.values():
        if table.has(unmatched[0]):
            raise FileError(
                f"{table.path}: {unmatched[0]!r} is a column beside those of the times; with --columns, give what "
                "those hold a name that is not in the header"
            )
        families[unmatched.pop(0)] = timed[""]
    if unmatched:
        raise _no_family(table, timed, unmatched[0], is_alone=not families)
    if absent := [name for name in others if name not in families and not table.has(name)]:
        raise FileError(f"{table.path}: there is no column {absent[0]!r}, nor one such as '{absent[0]} 2020'")
    return families


def _no_family(table: TextTable, timed: Mapping[str, list[TimedTitle]], name: str, *, is_alone: bool) -> FileError:
    problem = f"{table.path}: {name} needs a column for each time, with a title such as '{name} 2020'"
    if not is_alone:
        return FileError(problem)
    problem += " or '2020'"
    if table.has(name):
        return LayoutError(problem, "For a row for each record, give --time-from column", {"time_from": "column"})
    if stems := [stem for stem, own in timed.items() if stem and len(own) > 1]:
        options = {"columns": stems[0]}
        return LayoutError(
            problem, f"There are such columns for {some_of(stems)}: give {as_command_options(options)}", options
        )
    return FileError(problem)


def _by_time(path: str, family: Sequence[TimedTitle]) -> dict[object, TimedTitle]:
    if are_fiscal_years([one.time for one in family]):
        raise FileError(f"{path}: {family[0].title!r} could be a month or span two years; title it by one year or date")
    if stray := stray_among_years([one.time for one in family]):
        raise FileError(f"{path}: the title {stray!r} is among years, but is none; rename that column")
    found: dict[object, TimedTitle] = {}
    for one in family:
        if (other := found.setdefault(meaning(one.time), one)) is not one:
            raise FileError(f"{path}: the columns {other.title!r} and {one.title!r} are for the same time")
        if one.unit != family[0].unit:
            raise FileError(f"{path}: the columns {family[0].title!r} and {one.title!r} count time in different units")
    return found
