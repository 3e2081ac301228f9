"""Delimited text as columns of text, each cell knowing its line."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError, FileError
from dbn_engine.errors import suggest
from dbn_engine.files.storage import FilePath
from inference.evidence.timeline import usual_gap
from virmalab.records.text import read_text

DELIMITERS = ",;\t|"
_LINES_ABOVE_HEADER = 50
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,3})?")
_THOUSANDS_OR_DECIMAL = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_YES, _NO = {"1", "true", "yes", "y", "x"}, {"0", "false", "no", "n", ""}
_CALENDAR_STEPS = [365.25 * months / 12 for months in (1, 2, 3, 4, 6, 12, 24)]
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def plain(text: str) -> str:
    """The form in which names and grades are compared."""
    return " ".join(text.split()).casefold()


def texts(values: Iterable[object] | str) -> tuple[str, ...]:
    """The items of a list, or of a text with commas."""
    items = values.split(",") if isinstance(values, str) else values
    return tuple(text for item in items if (text := str(item).strip()))


@contextmanager
def naming_file(path: FilePath) -> Iterator[None]:
    try:
        yield
    except EvidenceError as error:
        raise FileError(f"{path}: {error}") from None


def parse_name(text: str) -> str:
    if not text:
        raise ValueError
    return " ".join(text.split())


def looks_like_a_date(text: str) -> bool:
    return not _NUMBER.fullmatch(text) and any(mark in text[1:] for mark in "-/.")


def calendar_step(units: Any, days: Any) -> float | None:
    """The mean length of a month, a quarter or a year, where records are about that far apart."""
    gap = usual_gap(pd.factorize(units)[0], np.asarray(days)) or 1
    return next((length for length in _CALENDAR_STEPS if abs(gap - length) < 2.5), None)


def parse_number(text: str) -> int | float:
    if _THOUSANDS_OR_DECIMAL.fullmatch(text):
        raise ValueError("could have a decimal comma or a thousands separator; write it with neither, or with a point")
    if not _NUMBER.fullmatch(text):
        raise ValueError("is not a number")
    if np.isinf(value := float(text.replace(",", "."))):
        raise ValueError("is too large a number")
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


def parse_yes_no(text: str) -> bool:
    if (word := re.sub(r"[.,]0+$", "", plain(text))) not in _YES | _NO:
        raise ValueError("should be 1 or yes, or else 0, no or empty")
    return word in _YES


def parse_date(text: str) -> int | float:
    """Days since 1970."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise ValueError("is not a date written as 2020-12-31") from None
    days = (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH).total_seconds() / 86400
    return int(days) if days.is_integer() else days


@dataclass(frozen=True)
class TextTable:
    path: FilePath
    header: list[str]
    lines: np.ndarray
    rows: list[list[str]]

    def place(self, name: str) -> int:
        places = [place for place, title in enumerate(self.header) if plain(title) == plain(name)]
        if len(places) != 1:
            raise FileError(f"{self.path}: the header has the column {name!r} {len(places)} times")
        return places[0]

    def text(self, name: str) -> np.ndarray:
        place = self.place(name)
        return np.array([row[place].strip() for row in self.rows], dtype=object)

    @cached_property
    def has_decimal_commas(self) -> bool:
        """Whether some number can only be read so, and none has a point."""
        numbers = [
            cell
            for row in self.rows
            for cell in map(str.strip, row)
            if ("," in cell or "." in cell) and _NUMBER.fullmatch(cell)
        ]
        return not any("." in cell for cell in numbers) and not all(map(_THOUSANDS_OR_DECIMAL.fullmatch, numbers))

    def column(self, name: str, parse: Callable[[str], Any]) -> pd.Series:
        """A column's values. `parse` sees each distinct text once, and says what is wrong by a ValueError."""
        places, texts = pd.factorize(self.text(name))
        values = []
        for number, text in enumerate(texts):
            try:
                is_decimal = (
                    _THOUSANDS_OR_DECIMAL.fullmatch(text) and parse is not parse_name and self.has_decimal_commas
                )
                values.append(parse(text.replace(",", ".") if is_decimal else text))
            except ValueError as error:
                line = self.lines[np.argmax(places == number)]
                problem = f"{text!r} {error}" if text else "is empty"
                raise FileError(f"{self.path}, line {line}: {name} {problem}") from None
        return pd.Series(values).take(places).reset_index(drop=True)


def split_rows(path: FilePath, text: str, delimiter: str, first_line: int = 1) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, each with the number of its first line."""
    reader, line = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True), first_line
    try:
        for row in reader:
            if "".join(row).strip():
                yield line, row
            line = first_line + reader.line_num
    except csv.Error as error:
        raise FileError(f"{path}, line {line}: the quotes are not paired ({error})") from None


def trimmed(row: list[str]) -> list[str]:
    """The cells without stray spaces, up to the last that holds something."""
    cells = [cell.strip() for cell in row]
    return cells[: max(place for place, cell in enumerate(cells) if cell) + 1]


def read_table(path: FilePath, names: Sequence[str]) -> TextTable:
    """The table under the first line that has all these column names."""
    text = re.sub(r'"[ \xa0]+(?=[,;\t|]|$)', '"', read_text(path), flags=re.MULTILINE)
    skipped, delimiter = _find_header(path, text, names)
    (_, header), *body = split_rows(path, text.split("\n", skipped)[-1], delimiter, skipped + 1)
    body, header = [(line, row) for line, row in body if row != header], trimmed(header)
    if not body:
        raise FileError(f"{path}: there are no rows under the header")
    for line, row in body:
        if "".join(row[len(header) :]).strip():
            raise FileError(f"{path}, line {line}: {len(row)} cells, but the header has {len(header)}")
        row += [""] * (len(header) - len(row))
    return TextTable(path, header, np.array([line for line, _ in body]), [row for _, row in body])


def _find_header(path: FilePath, text: str, names: Sequence[str]) -> tuple[int, str]:
    candidates = [
        (number, delimiter, next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), []))
        for number, line in enumerate(islice(io.StringIO(text), _LINES_ABOVE_HEADER))
        for delimiter in DELIMITERS
    ]
    if not text.strip():
        raise FileError(f"{path}: the file is empty")

    def absent(cells: list[str]) -> list[str]:
        return [name for name in names if plain(name) not in map(plain, cells)]

    number, delimiter, cells = min(candidates, key=lambda one: (len(absent(one[2])), -len(one[2])))
    if missing := absent(cells):
        raise FileError(f"{path}: there is no column {missing[0]!r}; {suggest(missing[0], map(str.strip, cells))}")
    return number, delimiter
