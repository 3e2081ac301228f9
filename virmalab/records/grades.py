"""Files of inspection grades, and of an inspector's confusion."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dbn_engine import DBNError, FileError
from dbn_engine.files.storage import FilePath
from dbn_engine.laws.table_input import SUM_TOLERANCE
from networks import Inspections
from virmalab.records.table import (
    DELIMITERS,
    TextTable,
    calendar_step,
    looks_like_a_date,
    parse_date,
    parse_name,
    parse_number,
    parse_yes_no,
    plain,
    read_table,
    split_rows,
    trimmed,
)
from virmalab.records.text import read_text

FAILED = "failed"


def _key(grade: str) -> object:
    """Grades that are numbers are the same however they are spelled."""
    with suppress(ValueError):
        return parse_number(grade.strip())
    return plain(grade)


@dataclass(frozen=True)
class GradeFormat:
    """How to read a file of records. `states` are the working grades, best first; all of `failed` are one state."""

    unit: str
    time: str
    grade: str
    repair: str | None
    states: tuple[str, ...]
    failed: tuple[str, ...]
    missing: tuple[str, ...]
    step: float | None
    dates: bool = False

    def __post_init__(self) -> None:
        grades = [*self.states, *self.failed, *self.missing]
        keys = list(map(_key, grades))
        if twice := [grade for grade, key in zip(grades, keys, strict=True) if keys.count(key) > 1]:
            raise DBNError(f"the grade {twice[0]!r} is listed twice among the states, the failed and the missing")
        if len(set(map(plain, self.columns))) < len(self.columns):
            raise DBNError(f"each of the columns {self.columns} must be a different one")

    @property
    def columns(self) -> list[str]:
        return [self.unit, self.time, self.grade, *filter(None, [self.repair])]

    @property
    def labels(self) -> tuple[str, ...]:
        return (*self.states, self.failed[0] if FAILED in self.states else FAILED)

    def label(self, text: str) -> str | None:
        """The state that a cell names, or None for a missing mark."""
        meanings: dict[object, str | None] = {"": None} | dict.fromkeys(map(_key, self.missing))
        meanings |= dict.fromkeys(map(_key, self.failed), self.labels[-1]) | {_key(one): one for one in self.states}
        if _key(text) not in meanings:
            raise ValueError(
                f"is not among the states ({', '.join(self.states)}), the failed grades ({', '.join(self.failed)}) "
                f"or the missing marks ({', '.join(self.missing) or 'none'})"
            )
        return meanings[_key(text)]

    def completed(self, table: TextTable) -> GradeFormat:
        """With no states given, numbers are ordered the way they mostly move. With no failure, it is the worst."""
        dated = replace(self, dates=looks_like_a_date(table.rows[0][table.place(self.time)].strip()))
        states = self.states or dated._ordered_grades(table)
        complete = (
            replace(dated, states=states) if self.failed else replace(dated, states=states[:-1], failed=states[-1:])
        )
        if not complete.states:
            raise DBNError("there must be at least one working grade and one failed grade")
        return complete

    def _ordered_grades(self, table: TextTable) -> tuple[str, ...]:
        apart = {"", *map(_key, self.failed), *map(_key, self.missing)}

        def number(text: str) -> float:
            if isinstance(key := _key(text), str) and key not in apart:
                raise ValueError("is not a number, so give the grades in order with --states, or it with --missing")
            return np.nan if key in apart else parse_number(text)

        records = self._keys(table).assign(grade=table.column(self.grade, number)).dropna().sort_values("time")
        drift = np.sign(records.groupby("unit")["grade"].diff()).sum()
        if not drift and records["grade"].nunique() > 1:
            raise FileError(f"{table.path}: the grades do not show which way is worse; give them with --states")
        return tuple(f"{grade:.15g}" for grade in sorted(set(records["grade"]), reverse=bool(drift < 0)))

    def _keys(self, table: TextTable) -> pd.DataFrame:
        times = table.column(self.time, parse_date if self.dates else parse_number)
        return pd.DataFrame({"unit": table.column(self.unit, parse_name), "time": times})

    def read(self, table: TextTable) -> pd.DataFrame:
        """A row a record: unit, time, grade and repair. Dates become days."""
        repairs = False if self.repair is None else table.column(self.repair, parse_yes_no)
        records = self._keys(table).assign(grade=table.column(self.grade, self.label), repair=repairs)
        keys = ["unit", "time", "repair"]
        graded = records.dropna(subset="grade").drop_duplicates([*keys, "grade"])
        if len(clashes := graded[graded.duplicated(keys)]):
            row = clashes.index[0]
            other = graded.index[(graded[keys] == graded.loc[row, keys]).all(axis=1)][0]
            raise FileError(
                f"{table.path}, line {table.lines[row]}: {self.unit} {records['unit'][row]!r} has another grade "
                f"for the same {self.time} on line {table.lines[other]}"
            )
        return records

    def inspections(self, records: pd.DataFrame) -> Inspections:
        step = self.step
        if step is None and self.dates:
            step = calendar_step(records["unit"], records["time"])
        return Inspections(records, self.labels, repair="repair", step=step)

    def open(self, path: FilePath) -> TextTable:
        return read_table(path, self.columns)


def read_confusion(path: FilePath, layout: GradeFormat) -> np.ndarray:
    """A square table: a row for each true state and a column for each reading, bare or under their grades."""
    text, size = read_text(path), len(layout.labels)
    delimiter = next((mark for mark in DELIMITERS[::-1] if mark in text), ",")
    rows = [(line, trimmed(row)) for line, row in split_rows(path, text, delimiter)]
    columns = order = list(range(size))
    if len(rows) == size + 1:
        columns = _places(path, rows[0][0], rows[0][1][-size:], layout)
        order, rows = (
            _places(path, rows[1][0], [row[0] for _, row in rows[1:]], layout),
            [(n, row[1:]) for n, row in rows[1:]],
        )
    if len(rows) != size:
        raise FileError(f"{path}: a confusion table needs a row and a column for each of {', '.join(layout.labels)}")
    matrix = np.zeros((size, size))
    matrix[np.ix_(order, columns)] = [_chances(path, line, row, size) for line, row in rows]
    return matrix


def _places(path: FilePath, line: int, grades: Sequence[str], layout: GradeFormat) -> list[int]:
    with suppress(ValueError):
        labels = [layout.labels[-1] if plain(grade) == FAILED else layout.label(grade) for grade in grades]
        if sorted(places := [layout.labels.index(label) for label in labels]) == list(range(len(layout.labels))):
            return places
    raise FileError(f"{path}, line {line}: the rows and columns must be headed {', '.join(layout.labels)}, once each")


def _chances(path: FilePath, line: int, row: Sequence[str], size: int) -> list[float]:
    with suppress(ValueError):
        chances = [float(parse_number(cell)) for cell in row]
        if len(chances) == size and min(chances) >= 0 and abs(sum(chances) - 1) <= SUM_TOLERANCE:
            return chances
    raise FileError(f"{path}, line {line}: a row needs {size} probabilities that sum to 1")
