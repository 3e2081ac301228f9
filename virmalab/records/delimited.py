"""Finds the table in delimited text, and cuts its rows into blocks that pandas can read with no surprises."""

import csv
import io
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from dbn_engine import FileError
from virmalab.records import maxima
from virmalab.records.cells import plain
from virmalab.records.maxima import check_size

DELIMITERS = ",;\t|"
LINES_ABOVE_HEADER = 50
_FOOTER_LINES = 20
_BLOCK_BYTES = 2**21
_SPACE_AFTER_QUOTE = re.compile(r'"[ \xa0]+(?=[,;\t|]|$)')
_ENDS_IN_QUOTES = re.compile(rb'(?:^|[,;\t|])"(?:[^"]|"")*+\Z')
_WELL_QUOTED = re.compile(rb'(?:[^"]++|(?<![^,;\t|])"(?:[^"]|"")*+"(?![^,;\t|\n]))*+')
_TOTAL = re.compile(r"((grand |sub-?)?totals?( général)?|totaux|sum|summe|gesamt|average|mean|moyenne|count) ?:?")
_REMARK = re.compile(r"[#*(].*|.*(: |\w \w+ \w).*|(page|end) .*")


class Header(NamedTuple):
    line: int
    delimiter: str
    cells: list[str]
    absent: list[str]
    units: Sequence[str] = ()


class RowBlock(NamedTuple):
    """Rows of equal width, and the line on which each began."""

    data: bytes | memoryview
    lines: np.ndarray | range


def split_rows(
    path: object, text: str | Iterable[str], delimiter: str, first_line: int = 1
) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, each with the number of its first line."""
    lines = io.StringIO(text) if isinstance(text, str) else text
    tight = (_SPACE_AFTER_QUOTE.sub('"', line) if '"' in line else line for line in lines)
    reader, line = csv.reader(tight, delimiter=delimiter, skipinitialspace=True, strict=True), first_line
    try:
        for row in reader:
            if "".join(row).strip():
                yield line, row
            line = first_line + reader.line_num
    except csv.Error as error:
        cause = "a cell is too long, or " * ("limit" in str(error))
        raise FileError(f"{path}, line {line}: {cause}the quotes are not paired ({error})") from None


def trimmed(row: list[str]) -> list[str]:
    """The cells without stray spaces, up to the last that holds something."""
    cells = [cell.strip() for cell in row]
    return cells[: max((place for place, cell in enumerate(cells) if cell), default=-1) + 1]


def as_delimited(rows: Iterable[Sequence[str]], delimiter: str) -> bytes:
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def cells_of(line: bytes, delimiter: str) -> list[str]:
    text = line[:130_000].decode(errors="ignore").rstrip("\n")
    return trimmed(next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), []))


def _whole_rows(lines: Sequence[bytes]) -> Iterator[tuple[int, bytes]]:
    """Each row with the number of its last line. A title that was wrapped in its cell spans several."""
    end = 0
    while (start := end) < len(lines):
        end += 1
        if _ENDS_IN_QUOTES.search(lines[start]):
            ends = (last for last in range(end + 1, len(lines) + 1) if not b"".join(lines[start:last]).count(b'"') % 2)
            last = next(ends, end)
            end = last if _WELL_QUOTED.fullmatch(b"".join(lines[start:last])) else end
        yield end, b" ".join(line.rstrip(b"\n") for line in lines[start:end])


def find_header(data: bytes, names: Sequence[str], delimiters: str = DELIMITERS) -> Header:
    """The widest of the first lines that have the most of these names. Excel's `sep=` line names the delimiter."""
    if declared := re.match(rb'"?sep=([^\w\s"\x80-\xff]|\t)"?[,;\t ]*\n', data, re.IGNORECASE):
        delimiters = declared[1].decode() + delimiters
    headers, wanted = [], {plain(name): name for name in names}
    lines = list(islice(io.BytesIO(data[: 2 * maxima.LINE_BYTES]), LINES_ABOVE_HEADER))
    for number, line in _whole_rows(lines):
        for delimiter in delimiters:
            cells = cells_of(line, delimiter)
            titles = set(map(plain, set(cells)))
            headers.append(Header(number, delimiter, cells, [wanted[key] for key in wanted if key not in titles]))
    best = min(headers, key=lambda one: (len(one.absent), -len(one.cells)), default=Header(1, ",", [], list(names)))
    # Under a single title, a comma can only be a decimal one.
    return best._replace(delimiter=";") if len(best.cells) == 1 and len(delimiters) > 1 else best


@dataclass(frozen=True)
class Body:
    """The text under a header."""

    path: str
    data: bytes
    header: Header

    def blocks(self) -> Iterator[RowBlock]:
        lines, width = self.data.count(b"\n"), len(self.header.cells)
        check_size(self.path, lines, maxima.LINES, "lines")
        check_size(self.path, width, maxima.COLUMNS, "columns")
        check_size(self.path, lines * width, maxima.CELLS, "cells")
        stream, line = io.BytesIO(self.data), self.header.line + 1
        titles = b"\0"
        for _ in range(self.header.line):
            titles = self._line(stream)
        units = self._units_line(stream.tell())
        end = self._end(stream.tell())
        while (start := stream.tell()) < end:
            stream.seek(min(start + _BLOCK_BYTES, end - 1))
            self._line(stream)
            text = self.data[start : stream.tell()].removesuffix(b"\n") + b"\n"
            if titles not in text and units not in text and self._is_regular(cut := self._without_spare_cells(text)):
                data = memoryview(self.data)[start : stream.tell()] if len(cut) == len(text) else cut
                yield RowBlock(data, range(line, line + text.count(b"\n")))
            else:
                stream.seek(start)
                yield self._mended(stream, line, start + len(text), end)
            line += self.data.count(b"\n", start, stream.tell())

    def _line(self, stream: io.BytesIO) -> bytes:
        line = stream.readline(maxima.LINE_BYTES + 1)
        check_size(self.path, len(line), maxima.LINE_BYTES, "bytes in a line")
        return line

    def _units_line(self, start: int) -> bytes:
        """The row of units as it is spelled, or else what no text holds."""
        lines = islice(io.BytesIO(self.data[start : start + 2 * maxima.LINE_BYTES]), None if self.header.units else 0)
        return next((line for line in lines if cells_of(line, self.header.delimiter) == self.header.units), b"\0")

    def _without_spare_cells(self, text: bytes) -> bytes:
        """Some programs end every line with delimiters."""
        delimiter = self.header.delimiter.encode()
        spare = text.count(delimiter, 0, text.index(b"\n")) + 1 - len(self.header.cells)
        return text.replace(delimiter * spare + b"\n", b"\n") if spare > 0 else text

    def _is_regular(self, text: bytes) -> bool:
        """Whether each line is a row with the header's number of cells, not all of them blank."""
        delimiter = self.header.delimiter.encode()
        mark = re.escape(delimiter)
        if re.search(rb'\n[ \t\xc2\xa0"%b]*\n' % mark, b"\n" + text):
            return False
        unquoted = re.sub(rb'"(?<![^%b\n]")[^"\n]*"(?=[%b\n])' % (mark, mark), b"", text)
        skeleton = unquoted.translate(None, bytes(set(range(256)) - set(delimiter + b'"\n')))
        row = delimiter * (len(self.header.cells) - 1) + b"\n"
        return len(skeleton) == len(row) * text.count(b"\n") and skeleton == row * text.count(b"\n")

    def _mended(self, stream: io.BytesIO, first_line: int, stop: int, end: int) -> RowBlock:
        """The rows up to the one that passes `stop`, filled or cut to the header's width."""
        titles, delimiter, numbers = list(map(plain, self.header.cells)), self.header.delimiter, []
        width = len(titles)

        def lines() -> Iterator[str]:
            while stream.tell() < end:
                yield self._line(stream).decode()

        def rows() -> Iterator[list[str]]:
            for line, row in split_rows(self.path, lines(), delimiter, first_line):
                if "".join(row[width:]).strip():
                    raise FileError(f"{self.path}, line {line}: {len(trimmed(row))} cells, but the header has {width}")
                row = row[:width] + [""] * (width - len(row))
                is_header = plain(row[-1]) == titles[-1] and list(map(plain, row)) == titles
                if not is_header and not (self.header.units and trimmed(row) == self.header.units):
                    numbers.append(line)
                    yield row
                if stream.tell() >= stop:
                    return

        return RowBlock(as_delimited(rows(), delimiter), np.array(numbers, dtype=np.int32))

    def _end(self, start: int) -> int:
        """Where the records end, above any totals and remarks."""
        end = cut = len(self.data)
        for _ in range(_FOOTER_LINES):
            begin = max(self.data.rfind(b"\n", start, max(cut - 1, start)) + 1, start)
            cells = [cell for cell in cells_of(self.data[begin:cut], self.header.delimiter) if cell]
            if begin == start or self.data.count(b'"', begin, cut) % 2:
                break
            if cells and not self._is_footer(cells, start, begin):
                break
            if cells:
                line, end = self.data.count(b"\n", 0, begin) + 1, begin
                warnings.warn(f"{self.path}, line {line}: left out {cells[0][:40]!r} as a footer", stacklevel=2)
            cut = begin
        return end

    def _is_footer(self, cells: list[str], start: int, begin: int) -> bool:
        """A name that also begins a row further up is a unit's."""
        word, mark = plain(cells[0][:200]), re.escape(self.header.delimiter.encode())
        if not (_TOTAL.fullmatch(word) or (len(cells) == 1 < len(self.header.cells) and _REMARK.fullmatch(word))):
            return False
        earlier = re.compile(rb'\n[ "]*%b[ "]*%b' % (re.escape(cells[0].encode()), mark))
        return not earlier.search(self.data, start - 1, begin)
