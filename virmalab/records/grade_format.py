"""Files of inspection grades, and of an inspector's confusion."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import dropwhile

import numpy as np
import pandas as pd

from dbn_engine import DBNError, FileError
from dbn_engine.internal import FilePath, is_distribution
from networks import Inspections
from virmalab.records import maxima
from virmalab.records.cells import meaning, parse_number, parse_yes_no, plain, tidy
from virmalab.records.dates import check_order
from virmalab.records.delimited import DELIMITERS, split_rows, trimmed
from virmalab.records.record_layout import RecordKeys, RecordLayout, read_timing
from virmalab.records.sources import Source, open_source
from virmalab.records.text_table import TextTable, open_table

FAILED = "failed"


@dataclass(frozen=True)
class GradeFormat(RecordLayout):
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
    date_order: str | None = None
    time_unit: str | None = None
    usual_step: float | None = None

    def __post_init__(self) -> None:
        grades = [*self.states, *self.failed, *self.missing]
        check_order(self.date_order)
        if len(grades) > maxima.GRADES:
            raise DBNError(f"there are {len(grades):,} grades, and the limit is {maxima.GRADES}; are they readings?")
        keys = list(map(meaning, grades))
        if twice := [grade for grade, key in zip(grades, keys, strict=True) if keys.count(key) > 1]:
            raise DBNError(f"the grade {twice[0]!r} is listed twice among the states, the failed and the missing")
        self._check_distinct(self.columns)

    @property
    def columns(self) -> list[str]:
        return [self.unit, self.time, self.grade, *filter(None, [self.repair])]

    @property
    def labels(self) -> tuple[str, ...]:
        return (*self.states, self.failed[0] if FAILED in self.states else FAILED)

    @cached_property
    def _states(self) -> dict[object, str | None]:
        states: dict[object, str | None] = {"": None} | dict.fromkeys(map(meaning, self.missing))
        states |= dict.fromkeys(map(meaning, self.failed), self.labels[-1])
        return states | {meaning(one): one for one in self.states}

    def label(self, text: str) -> str | None:
        """The state that a cell names, or None for a missing mark."""
        if meaning(text) not in self._states:
            raise ValueError(
                f"is not among the states ({', '.join(self.states)}), the failed grades ({', '.join(self.failed)}) "
                f"or the missing marks ({', '.join(self.missing) or 'none'})"
            )
        return self._states[meaning(text)]

    def completed(self, table: TextTable) -> GradeFormat:
        """With no states given, numbers are ordered the way they mostly move. With no failure, it is the worst."""
        dated = replace(self, dates=table.has_dates(self.time))
        states = self.states or dated._ordered_grades(table)
        working, failed = (states, self.failed) if self.failed else (states[:-1], states[-1:])
        if not working:
            raise DBNError("there must be at least one working grade and one failed grade")
        timing = read_timing(table, self.time, self.step, self.time_unit, dates=dated.dates)
        return replace(dated, states=working, failed=failed, **timing)

    def _ordered_grades(self, table: TextTable) -> tuple[str, ...]:
        apart = {"", *map(meaning, self.failed), *map(meaning, self.missing)}

        def number(text: str) -> float:
            if isinstance(key := meaning(text), str) and key not in apart:
                raise ValueError("is not a number, so give the grades in order with --states, or it with --missing")
            return np.nan if key in apart else parse_number(text)

        keys = RecordKeys(self, table)
        records = pd.DataFrame({"unit": keys.owners.codes, "grade": table.column(self.grade, number)})
        records = records.iloc[keys.order].dropna()
        drift = np.sign(records.groupby("unit")["grade"].diff()).sum()
        if not drift and records["grade"].nunique() > 1:
            raise FileError(f"{table.path}: the grades do not show which way is worse; give them with --states")
        return tuple(f"{grade:.15g}" for grade in sorted(set(records["grade"]), reverse=bool(drift < 0)))

    def read(self, table: TextTable) -> pd.DataFrame:
        """A row a record: unit, time, grade and repair. Dates become days."""
        self._check_time_unit(table)
        keys, grades = RecordKeys(self, table), table.column(self.grade, self.label)
        repairs = False if self.repair is None else table.column(self.repair, parse_yes_no)
        records = pd.DataFrame({"unit": keys.units, "time": keys.times, "grade": grades, "repair": repairs}, copy=False)
        keys.repeats(records[["grade", "repair"]], "another grade", ["repair"], gaps_clash=False)
        return records

    def inspections(self, records: pd.DataFrame) -> Inspections:
        if self.step is None and self.dates:  # The default step knows the calendar.
            records = records.assign(time=np.rint(records["time"].to_numpy() * 86_400_000).astype("M8[ms]"))
        return Inspections(records, self.labels, repair="repair", step=self.step, time_unit=self.time_unit)

    def open(self, source: Source) -> TextTable:
        return open_table(source, self.columns)


def read_confusion(source: Source, layout: GradeFormat) -> np.ndarray:
    """A square table: a row for each true state and a column for each reading, bare or under their grades."""
    path, data, is_typed = open_source(source, limit=maxima.CONFUSION_BYTES)
    size = len(layout.labels)
    text = data.decode()
    delimiter = "," if is_typed else next((mark for mark in DELIMITERS[::-1] if mark in text), ",")
    rows = [(line, list(map(tidy, trimmed(row)))) for line, row in split_rows(path, text, delimiter)]
    rows = list(dropwhile(lambda row: len(row[1]) == 1 or plain(row[1][0]) == "sep=", rows))
    columns = order = list(range(size))
    if len(rows) == size + 1:
        columns = _places(path, rows[0][0], rows[0][1][-size:], layout)
        order = _places(path, rows[1][0], [row[0] for _, row in rows[1:]], layout)
        rows = [(line, row[1:]) for line, row in rows[1:]]
    if len(rows) != size:
        raise FileError(f"{path}: a confusion table needs a row and a column for each of {', '.join(layout.labels)}")
    matrix = np.zeros((size, size))
    matrix[np.ix_(order, columns)] = [_probabilities(path, line, row, size) for line, row in rows]
    return matrix


def _places(path: FilePath, line: int, grades: Sequence[str], layout: GradeFormat) -> list[int]:
    with suppress(ValueError):
        labels = [layout.labels[-1] if plain(grade) == FAILED else layout.label(grade) for grade in grades]
        if sorted(places := [layout.labels.index(label) for label in labels]) == list(range(len(layout.labels))):
            return places
    raise FileError(f"{path}, line {line}: the rows and columns must be headed {', '.join(layout.labels)}, once each")


def _probabilities(path: FilePath, line: int, row: Sequence[str], size: int) -> list[float]:
    with suppress(ValueError):
        probabilities = [parse_number(cell.rstrip("% ")) / (100 if "%" in cell else 1) for cell in row]
        if len(probabilities) == size and is_distribution(probabilities):
            return probabilities
    raise FileError(f"{path}, line {line}: a row needs {size} probabilities that sum to 1")
