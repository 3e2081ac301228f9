"""The one reader of users' tables: columns of values, each row knowing its line."""

from __future__ import annotations

import io
import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import pandas as pd

from dbn_engine import FileError
from dbn_engine.internal import suggest
from virmalab.records.cells import MINUS, decimal_marks, meaning, parse_number, texts, tidy
from virmalab.records.delimited import DELIMITERS, Body, Header, RowBlock, find_header
from virmalab.records.headers import completed, spaced_header, spaces_as_tabs, unit_in
from virmalab.records.joined_tables import with_key
from virmalab.records.record_table import Cell, Coded, RecordTable
from virmalab.records.selection import Selection
from virmalab.records.sources import Source, Text, open_source

_SAMPLED_CELLS = 5000


def open_table(source: Source, names: Sequence[str], unit: str | None = None) -> TextTable:
    """The table under the first line that has all these column names. Among them, `unit` may be a key such as A,B."""
    if isinstance(source, Selection):
        return source.opened(partial(open_table, unit=unit), names)
    if unit is None or len(parts := texts(unit)) < 2:
        return table_in(open_source(source, names), names)
    apart = [*parts, *(name for name in names if name != unit and name not in parts)]
    text = open_source(source, apart)
    if unit not in header_in(text, names)[0].absent:  # One title may hold a comma.
        return table_in(text, names)
    return cast(TextTable, with_key(table_in(text, apart), unit, parts))


def table_in(text: Text, names: Sequence[str]) -> TextTable:
    header, text = header_in(text, names)
    if header.absent and re.search(rb"\S", text.data):
        raise no_column(text.path, header)
    return TextTable.under(header, text)


def header_in(text: Text, names: Sequence[str]) -> tuple[Header, Text]:
    """The line that has the most of these names, and the text with tabs if spaces set its cells apart."""
    header = find_header(text.data, names, "," if text.is_typed else DELIMITERS)
    if header.absent and not text.is_typed and (spaced := spaced_header(text.data, names)):
        return spaced._replace(delimiter="\t"), text._replace(data=spaces_as_tabs(text.path, text.data, spaced))
    return header, text


def no_column(path: str, header: Header) -> FileError:
    hint = suggest(header.absent[0], [tidy(title[:60]) for title in header.cells])
    return FileError(f"{path}: there is no column {header.absent[0]!r}; {hint}")


@dataclass(frozen=True)
class TextTable(RecordTable):
    """The rows of one file, as they lie in it."""

    path: str
    header: list[str]
    blocks: list[RowBlock]
    delimiter: str
    is_typed: bool = False
    units: Sequence[str] = ()
    _coded: dict[int, Coded] = field(default_factory=dict, init=False)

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

    def __len__(self) -> int:
        return sum(len(block.lines) for block in self.blocks)

    def cell(self, name: str, row: int) -> Cell:
        return Cell(self.path, self.lines[row], name)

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

    def coded(self, name: str) -> Coded:
        self.load([name])
        return self._coded[self.place(name)]

    def load(self, names: Iterable[str]) -> None:
        """Code these columns in one pass over the text."""
        places = sorted(set(map(self.place, names)) - set(self._coded))
        known: dict[int, dict[str, int]] = {place: {} for place in places}
        parts: dict[int, list[np.ndarray]] = {place: [] for place in places}
        for block in self.blocks if places else ():
            cells = self._read(block.data, usecols=places, dtype=object, na_filter=False)
            for place, seen in known.items():
                codes, own = pd.factorize(cells[place].to_numpy())
                parts[place].append(np.array([seen.setdefault(text, len(seen)) for text in own], np.int32)[codes])
        for place, seen in known.items():
            self._coded[place] = np.concatenate(parts[place]), list(map(tidy, seen))

    def _first_text(self, name: str) -> str:
        return tidy(self._sample[self.place(name)][0])

    def _coded_in_blocks(self, name: str) -> Iterable[Coded]:
        return (replace(self, blocks=[block]).coded(name) for block in self.blocks)

    def numbers(self, names: Sequence[str], gaps: Collection[str] = ()) -> np.ndarray:
        ends = np.cumsum([len(block.lines) for block in self.blocks])
        values = np.empty((len(names), ends[-1]))
        for block, end in zip(self.blocks, ends, strict=True) if names else ():
            if (own := self._bare_numbers(block, names, gaps)) is None:
                part = replace(self, blocks=[block])
                part.load(names)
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
