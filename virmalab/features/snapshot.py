"""Reads one snapshot from delimited text: a row a sample, a column a channel."""

import re
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, zip_longest
from pathlib import Path

import numpy as np

from dbn_engine import FileError
from virmalab.features.channels import LARGEST_VALUE, name_columns, pick_columns
from virmalab.records.cells import plain
from virmalab.records.delimited import split_rows, trimmed
from virmalab.records.text_files import read_text

_HEAD_LINES = 120
# The comma comes late, because beside another delimiter it is a decimal mark.
_DELIMITERS = ";\t|, "
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_NO_VALUE = re.compile(r"[+-]?(nan|inf|infinity)|#?n/?a|null|none|#\S+[!?]|[-?]+", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_ONE_COMMA_NUMBER = re.compile(r"\s*([+-]?\d+(,\d+)?(e[+-]?\d+)?\s*)?", re.IGNORECASE)
_UNIT = re.compile(r"[(\[].*[)\]]|[muµ]?[sgv]|[muµ]?m(/s(\^?2|²)?)?|-?", re.IGNORECASE)
_TIME_TITLE = re.compile(r"(t|time|timestamp|date|datetime)([ _]*[(\[].*|_[mu]?s)?")

NumberedRow = tuple[int, list[str]]


@dataclass(frozen=True)
class SnapshotText:
    path: Path
    delimiter: str
    header: list[str]
    words: set[int]  # The places of the columns that hold text.
    width: int
    first_line: int
    lines: list[str]

    def columns(self, channels: list[str]) -> dict[str, int]:
        """The place of each channel. Under a header, times, text and untitled columns are left out by default."""
        if not self.header:
            return name_columns(self.path, self.width, channels)
        titles = [plain(title) for place, title in enumerate(self.header) if place not in self.words]
        names = channels or [title for title in titles if title and not _TIME_TITLE.fullmatch(title)]
        if not names:
            raise FileError(f"{self.path}: it has no column of readings")
        return pick_columns(self.path, self.header, names)

    def values(self, places: list[int]) -> np.ndarray:
        """Channels by samples. Whatever the fast reader does not take is read cell by cell, to find the line."""
        with suppress(ValueError):
            table = np.loadtxt(self.lines, delimiter=self.delimiter.strip(" ") or None, comments=None, ndmin=2)
            if table.shape[1] == self.width and (np.abs(table[:, places]) <= LARGEST_VALUE).all():
                return table.T[places]
        rows = split_rows(self.path, "\n".join(self.lines), self.delimiter, self.first_line)
        cells = [(line, self._cells(line, row, places)) for line, row in rows]
        self._check_commas(cells)
        return np.array([[self._number(line, cell) for cell in row] for line, row in cells]).T

    def _cells(self, line: int, row: list[str], places: list[int]) -> list[str]:
        if len(row) < self.width or len(trimmed(row)) > self.width:
            raise FileError(f"{self.path}, line {line}: {len(trimmed(row))} cells, where {self.width} are expected")
        return [row[place].strip() for place in places]

    def _check_commas(self, rows: list[NumberedRow]) -> None:
        """Commas are decimal marks, unless all could separate thousands and no semicolon speaks against it."""
        commas = [(line, cell) for line, row in rows for cell in row if "," in cell]
        points = any("." in cell for _, row in rows for cell in row)
        if commas and (points or self.delimiter != ";") and all(_GROUPED.fullmatch(cell) for _, cell in commas):
            line, cell = commas[0]
            raise FileError(
                f"{self.path}, line {line}: {cell!r} could have a decimal comma or a thousands separator; "
                "write it with neither, or with a point"
            )

    def _number(self, line: int, cell: str) -> float:
        if not _NUMBER.fullmatch(cell):
            problem = f"{cell[:40]!r} is not a number" if cell else "a cell is empty"
            raise FileError(f"{self.path}, line {line}: {problem}")
        if abs(value := float(cell.replace(",", "."))) > LARGEST_VALUE:
            raise FileError(f"{self.path}, line {line}: {cell[:40]} is too large to be a reading")
        return value


def open_snapshot(path: Path, channels: list[str]) -> SnapshotText:
    """Find the delimiter, the header and the first sample."""
    lines = read_text(path).replace("\N{MINUS SIGN}", "-").replace("\N{FULLWIDTH FULL STOP}", ".").split("\n")
    head = lines[:_HEAD_LINES]
    numeric = [line.strip() for line in head if any(map(str.isdigit, line))]
    typical = numeric[len(numeric) * 3 // 4] if numeric else ""
    delimiter = next((mark for mark in _DELIMITERS if mark in re.sub('"[^"]*"', "", typical)), ",")
    snapshot = _split(path, lines, delimiter)
    if delimiter == "," and "," in typical and all(map(_ONE_COMMA_NUMBER.fullmatch, snapshot.lines)):
        return _one_or_two_columns(snapshot, lines, channels)
    return snapshot


def _one_or_two_columns(pair: SnapshotText, lines: list[str], channels: list[str]) -> SnapshotText:
    """Rows like 12,5 are two whole numbers or one with a decimal comma. Only the names can tell."""
    if len(pair.header) == 2:
        return pair
    single = _split(pair.path, lines, ";")
    if not (names := single.header or channels):
        raise FileError(
            f"{pair.path}, line {pair.first_line}: {pair.lines[0].strip()!r} could be two channels or one with a "
            "decimal comma; name the channels to tell which"
        )
    return single if len(names) == 1 else pair


def _split(path: Path, lines: list[str], delimiter: str) -> SnapshotText:
    head = "\n".join(lines[: 2 * _HEAD_LINES])
    rows = [(line, trimmed(row)) for line, row in islice(split_rows(path, head, delimiter), _HEAD_LINES)]
    start, width = _find_samples(path, rows)
    header, first_line = _header(rows, start, width), rows[start][0]
    columns = zip_longest(*(row for _, row in rows[start:]), fillvalue="") if header else []
    words = {place for place, cells in enumerate(columns) if any(cells) and not any(map(_is_value, cells))}
    return SnapshotText(path, delimiter, header, words, len(header) or width, first_line, lines[first_line - 1 :])


def _header(rows: list[NumberedRow], start: int, width: int) -> list[str]:
    """The row above the samples, or above their units, unless it is a title or a comment."""
    if not start:
        return []
    line, (first, *others) = rows[start - 2 if _is_units(rows, start - 1) else start - 1]
    gaps = np.diff([line, *(number for number, _ in rows[start : start + 2])])
    if not others and (width > 1 or gaps[0] > gaps[-1] or re.match(r"#.*[:=]|sep=", first)):
        return []
    return [first.lstrip("# "), *others]


def _is_units(rows: list[NumberedRow], place: int) -> bool:
    """Whether a row gives the units of the titles above it."""
    cells = rows[place][1]
    titles = rows[place - 1][1] if place else []
    return all(map(_UNIT.fullmatch, cells)) and len(titles) >= max(2, len(cells)) and not any(map(_is_value, titles))


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _NO_VALUE.fullmatch(cell))


def _find_samples(path: Path, rows: list[NumberedRow]) -> tuple[int, int]:
    """The row at which the samples start, and their usual number of cells."""
    shapes = [[] if _is_units(rows, place) else list(map(_is_value, row)) for place, (_, row) in enumerate(rows)]
    if not (numeric := [shape for shape in shapes if any(shape)]):
        raise FileError(f"{path}: " + ("there are no rows of numbers" if rows else "the file is empty"))
    usual = max(reversed(numeric), key=numeric.count)
    start = shapes.index(usual)
    # A damaged first sample must be refused with the rest, and not pass for a header.
    while start and any(shapes[start - 1]) and not _is_numbered_header(rows[start - 1][1]):
        start -= 1
    next_has_points = any("." in cell for _, row in rows[start + 1 : start + 2] for cell in row)
    if _is_numbered_header(rows[start][1]) and next_has_points:
        start += 1
    return start, len(usual)


def _is_numbered_header(cells: list[str]) -> bool:
    """As pandas writes it for columns without names."""
    titles = cells if cells[0] else cells[1:]
    return len(cells) > 1 and titles == [str(number) for number in range(len(titles))]
