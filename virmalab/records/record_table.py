"""Columns of values, wherever their cells lie in the user's files."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from dbn_engine import FileError
from virmalab.records.cells import UNCALCULATED, parse_name, parse_number, plain
from virmalab.records.dates import DateError, is_compact_date, looks_like_a_date, parse_dates

Coded: TypeAlias = tuple[np.ndarray, list[str]]
"""Each row's place among a column's texts, and those in order of appearance."""


class Cell(NamedTuple):
    """Where the user finds a value. One that comes from a file's name has no line."""

    path: str
    line: int | None
    column: str

    def __str__(self) -> str:
        return self.path if self.line is None else f"{self.path}, line {self.line}"

    def seen_from(self, other: Cell) -> str:
        return f"line {self.line}" if self.path == other.path else f"line {self.line} of {self.path}"


def recoded(codes: np.ndarray, texts: Sequence[str]) -> Coded:
    """Equal texts become one, and those that no row has are dropped."""
    places, distinct = pd.factorize(np.array(texts, dtype=object))
    codes, used = pd.factorize(places[codes])
    return codes, distinct[used].tolist()


def joined(parts: Iterable[Coded]) -> Coded:
    """One column under another."""
    codes, texts = [], list[str]()
    for own_codes, own_texts in parts:
        codes.append(own_codes + len(texts))
        texts += own_texts
    return recoded(np.concatenate(codes), texts)


class RecordTable(ABC):
    """A row for each record. Its cells stay text until a column is asked for."""

    path: str
    header: list[str]

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def coded(self, name: str) -> Coded: ...

    @abstractmethod
    def cell(self, name: str, row: int) -> Cell: ...

    @abstractmethod
    def numbers(self, names: Sequence[str], gaps: Collection[str] = ()) -> np.ndarray:
        """A row for each of the columns, with NaN for the marks in `gaps`."""

    @abstractmethod
    def unit_of(self, name: str) -> str | None:
        """The unit that the table states for a column, if any."""

    @property
    def account(self) -> list[str]:
        """How the rows were made from the user's, in sentences."""
        return []

    @cached_property
    def _keys(self) -> list[str]:
        return list(map(plain, self.header))

    def has(self, name: str) -> bool:
        return plain(name) in self._keys

    def place(self, name: str) -> int:
        if (count := self._keys.count(plain(name))) != 1:
            raise FileError(f"{self.path}: the header has the column {name!r} {count} times")
        return self._keys.index(plain(name))

    def _first_cell(self, name: str, code: int) -> Cell:
        return self.cell(name, int(np.argmax(self.coded(name)[0] == code)))

    def refusal(self, name: str, code: int, cause: object) -> FileError:
        text = self.coded(name)[1][code]
        problem = f"{text[:60]!r} {cause}" if text else "is empty"
        if text == UNCALCULATED:
            problem = "is a formula with no stored value; open the workbook in a spreadsheet, recalculate and save it"
        cell = self._first_cell(name, code)
        return FileError(f"{cell}: {cell.column} {problem}")

    def _parsed(self, name: str, parse: Callable[[str], Any]) -> list[Any]:
        values: list[Any] = []
        texts = self.coded(name)[1]
        try:
            for text in texts:
                if text == UNCALCULATED:
                    raise ValueError
                values.append(parse(text))
        except ValueError as error:
            raise self.refusal(name, len(values), error) from None
        return values

    def column(self, name: str, parse: Callable[[str], Any]) -> pd.Series:
        """A column's values. `parse` sees each distinct text once, and says what is wrong by a ValueError."""
        return pd.Series(pd.Series(self._parsed(name, parse)).array.take(self.coded(name)[0]))

    def _plain_numbers(self, name: str) -> np.ndarray:
        """Of a column that was made, and is in no file."""
        return self.column(name, parse_number).to_numpy(dtype=float)

    def names(self, name: str) -> pd.Categorical:
        """Names that differ only in letter case are one, in its commonest spelling."""
        codes = self.coded(name)[0]
        spellings = pd.DataFrame({"text": self._parsed(name, parse_name), "rows": np.bincount(codes)})
        owners = pd.factorize(spellings["text"].str.casefold())[0]
        rows = spellings.groupby("text")["rows"].transform("sum")
        usual = pd.Index(spellings["text"][rows.groupby(owners).idxmax()].array)
        if len(odd := np.flatnonzero(usual[owners] != spellings["text"])):
            warnings.warn(
                f"{self._first_cell(name, odd[0])}: {name} {spellings['text'][odd[0]]!r} is taken for "
                f"{usual[owners[odd[0]]]!r}, since letter case does not count",
                stacklevel=2,
            )
        return pd.Categorical.from_codes(owners[codes], usual)

    def _first_text(self, name: str) -> str:
        return self.coded(name)[1][0]

    def has_dates(self, name: str) -> bool:
        first = self._first_text(name)
        return looks_like_a_date(first) or (is_compact_date(first) and all(map(is_compact_date, self.coded(name)[1])))

    def _coded_in_blocks(self, name: str) -> Iterable[Coded]:
        return [self.coded(name)]

    def times(self, name: str, has_dates: bool, order: str | None = None) -> np.ndarray:
        """Numbers, or dates as days since 1970. They are integers if all are whole."""
        if not has_dates:
            (times,) = self.numbers([name])
            return times if (times % 1).any() or np.abs(times).max() >= 2**53 else times.astype(np.int64)
        try:
            return parse_dates(self._coded_in_blocks(name), order)
        except DateError as error:
            cell = self.cell(name, error.place)
            other = "" if error.other is None else f" on {self.cell(name, error.other).seen_from(cell)}"
            raise self.refusal(name, self.coded(name)[0][error.place], f"{error}{other}") from None
