"""The one reader of users' tables: columns of values, each row knowing its line."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import FileError
from dbn_engine.internal import suggest
from virmalab.records.cells import MINUS, UNCALCULATED, decimal_marks, meaning, parse_name, parse_number, plain, tidy
from virmalab.records.dates import DateError, is_compact_date, looks_like_a_date, parse_dates
from virmalab.records.delimited import DELIMITERS, Body, Header, RowBlock, find_header
from virmalab.records.headers import completed, spaced_header, spaces_as_tabs, unit_in
from virmalab.records.sources import Source, Text, open_source

_SAMPLED_CELLS = 5000


def open_table(source: Source, names: Sequence[str]) -> TextTable:
    """The table under the first line that has all these column names."""
    return table_in(open_source(source, names), names)


def table_in(text: Text, names: Sequence[str]) -> TextTable:
    header = find_header(text.data, names, "," if text.is_typed else DELIMITERS)
    if header.absent and not text.is_typed and (spaced := spaced_header(text.data, names)):
        text = text._replace(data=spaces_as_tabs(text.path, text.data, spaced))
        header = spaced._replace(delimiter="\t")
    if header.absent and re.search(rb"\S", text.data):
        hint = suggest(header.absent[0], [tidy(title[:60]) for title in header.cells])
        raise FileError(f"{text.path}: there is no column {header.absent[0]!r}; {hint}")
    return TextTable.under(header, text)


@dataclass(frozen=True)
class TextTable:
    """The rows stay text until a column is asked for."""

    path: str
    header: list[str]
    blocks: list[RowBlock]
    delimiter: str
    is_typed: bool = False
    units: Sequence[str] = ()
    _coded: dict[int, tuple[np.ndarray, list[str]]] = field(default_factory=dict, init=False)

    @staticmethod
    def under(header: Header, text: Text) -> TextTable:
        """For a text with no header of its own, give one on line 0."""
        if not re.search(rb"\S", text.data):
            raise FileError(f"{text.path}: the file is empty")
        header = completed(text.path, text.data, header, is_typed=text.is_typed)
        if not (blocks := [block for block in Body(text.path, text.data, header).blocks() if len(block.lines)]):
            raise FileError(f"{text.path}: there are no rows under the header")
        titles = list(map(tidy, header.cells))
        return TextTable(text.path, titles, blocks, header.delimiter, text.is_typed, header.units)

    @cached_property
    def lines(self) -> np.ndarray:
        return np.concatenate([block.lines for block in self.blocks])

    @cached_property
    def _keys(self) -> list[str]:
        return list(map(plain, self.header))

    def place(self, name: str) -> int:
        if (count := self._keys.count(plain(name))) != 1:
            raise FileError(f"{self.path}: the header has the column {name!r} {count} times")
        return self._keys.index(plain(name))

    def unit_of(self, name: str) -> str | None:
        """What a row of units under the header says of a column, without brackets; None if it says nothing."""
        return unit_in(self.units[place]) if (place := self.place(name)) < len(self.units) else None

    def _read(self, data: bytes | memoryview, **options: Any) -> pd.DataFrame:
        layout = {"sep": self.delimiter, "names": range(len(self.header)), "skip_blank_lines": False}
        return pd.read_csv(io.BytesIO(data), keep_default_na=False, low_memory=False, **layout, **options)

    @cached_property
    def _sample(self) -> pd.DataFrame:
        return self._read(self.blocks[0].data, dtype=object, nrows=_SAMPLED_CELLS // len(self.header) + 1)

    @cached_property
    def _marks(self) -> set[str]:
        return self._marks_of(map(tidy, set(self._sample.to_numpy().ravel())))

    def _marks_of(self, cells: Iterable[str]) -> set[str]:
        """The points that we wrote for typed numbers tell nothing about those that a user typed as text."""
        return decimal_marks(cell for cell in cells if "," in cell or not self.is_typed)

    def coded(self, name: str) -> tuple[np.ndarray, list[str]]:
        """Each row's place among the column's texts, and those in order of appearance."""
        if (place := self.place(name)) not in self._coded:
            known: dict[str, int] = {}
            parts = []
            for block in self.blocks:
                cells = self._read(block.data, usecols=[place], dtype=object, na_filter=False)[place]
                codes, own = pd.factorize(cells.to_numpy())
                parts.append(np.array([known.setdefault(text, len(known)) for text in own], np.int32)[codes])
            self._coded[place] = np.concatenate(parts), list(map(tidy, known))
        return self._coded[place]

    def _line_of(self, name: str, code: int) -> int:
        return self.lines[np.argmax(self.coded(name)[0] == code)]

    def _refusal(self, name: str, code: int, cause: object) -> FileError:
        text = self.coded(name)[1][code]
        problem = f"{text[:60]!r} {cause}" if text else "is empty"
        if text == UNCALCULATED:
            problem = "is a formula with no stored value; open the workbook in a spreadsheet, recalculate and save it"
        return FileError(f"{self.path}, line {self._line_of(name, code)}: {name} {problem}")

    def _parsed(self, name: str, parse: Callable[[str], Any]) -> list[Any]:
        values: list[Any] = []
        try:
            for text in self.coded(name)[1]:
                if text == UNCALCULATED:
                    raise ValueError
                values.append(parse(text))
        except ValueError as error:
            raise self._refusal(name, len(values), error) from None
        return values

    def column(self, name: str, parse: Callable[[str], Any]) -> pd.Series:
        """A column's values. `parse` sees each distinct text once, and says what is wrong by a ValueError."""
        return pd.Series(pd.Series(self._parsed(name, parse)).array.take(self.coded(name)[0]))

    def names(self, name: str) -> pd.Categorical:
        """Names that differ only in letter case are one, in its commonest spelling."""
        codes = self.coded(name)[0]
        spellings = pd.DataFrame({"text": self._parsed(name, parse_name), "rows": np.bincount(codes)})
        owners = pd.factorize(spellings["text"].str.casefold())[0]
        rows = spellings.groupby("text")["rows"].transform("sum")
        usual = pd.Index(spellings["text"][rows.groupby(owners).idxmax()].array)
        if len(odd := np.flatnonzero(usual[owners] != spellings["text"])):
            warnings.warn(
                f"{self.path}, line {self._line_of(name, odd[0])}: {name} {spellings['text'][odd[0]]!r} is taken for "
                f"{usual[owners[odd[0]]]!r}, since letter case does not count",
                stacklevel=2,
            )
        return pd.Categorical.from_codes(owners[codes], usual)

    def has_dates(self, name: str) -> bool:
        first = tidy(self._sample[self.place(name)][0])
        return looks_like_a_date(first) or (is_compact_date(first) and all(map(is_compact_date, self.coded(name)[1])))

    def times(self, name: str, has_dates: bool, order: str | None = None) -> np.ndarray:
        """Numbers, or dates as days since 1970. They are integers if all are whole."""
        if not has_dates:
            (times,) = self.numbers([name])
            return times if (times % 1).any() or np.abs(times).max() >= 2**53 else times.astype(np.int64)
        try:
            return parse_dates((replace(self, blocks=[block]).coded(name) for block in self.blocks), order)
        except DateError as error:
            other = "" if error.other is None else f" on line {self.lines[error.other]}"
            raise self._refusal(name, self.coded(name)[0][error.place], f"{error}{other}") from None

    def numbers(self, names: Sequence[str], gaps: Collection[str] = ()) -> np.ndarray:
        """A row for each of the columns, with NaN for the marks in `gaps`."""
        ends = np.cumsum([len(block.lines) for block in self.blocks])
        values = np.empty((len(names), ends[-1]))
        for block, end in zip(self.blocks, ends, strict=True) if names else ():
            if (own := self._bare_numbers(block, names, gaps)) is None:
                part = replace(self, blocks=[block])
                own = [part._spelled_numbers(name, gaps, self._marks) for name in names]
            values[:, end - len(block.lines) : end] = own
        return values

    def _bare_numbers(self, block: RowBlock, names: Sequence[str], gaps: Collection[str]) -> Any:
        """The fast way, or None where a cell needs a closer look."""
        places, data = list(map(self.place, names)), bytes(block.data).replace(MINUS.encode(), b"-")
        mark = "," if self._marks == {","} else "."
        if mark == self.delimiter or (not self._marks and self.delimiter != "," and (b"." in data or b"," in data)):
            return None
        absent = [spelling for gap in gaps for spelling in (gap, gap.upper(), gap.title(), gap.replace("nan", "NaN"))]
        with suppress(ValueError, OverflowError):
            options = {"decimal": mark, "na_values": absent, "skipinitialspace": True}
            values = self._read(data, usecols=places, **options)[places]
            if all(kind.kind in "iuf" for kind in values.dtypes):
                values = values.to_numpy(dtype=float).T
                return None if np.isinf(values).any() or (not gaps and np.isnan(values).any()) else values
        return None

    def _spelled_numbers(self, name: str, gaps: Collection[str], elsewhere: set[str]) -> np.ndarray:
        """The column's own numbers tell its decimal mark, or else those `elsewhere` in the table."""
        codes, cells = self.coded(name)
        marks, absent = self._marks_of(cells) or elsewhere, set(map(meaning, gaps))
        decimal, has_commas = min(marks) if len(marks) == 1 else None, any("," in cell for cell in cells)
        if not marks and self.delimiter == ";" and any(map(str.isdigit, cells)):
            decimal = ""  # Beside 980, 1.020 may well be the larger.

        def number(text: str) -> float:
            if text.casefold() in absent:
                return np.nan
            may_be_ours = self.is_typed and decimal == "," and "," not in text
            value = parse_number(text, ("" if has_commas else ".") if may_be_ours else decimal)
            return np.nan if value in absent else value

        return np.array(self._parsed(name, number), dtype=float)[codes]
