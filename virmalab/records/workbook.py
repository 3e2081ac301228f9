"""A sheet of an xlsx workbook as CSV, with a line for each of its rows."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from datetime import datetime
from itertools import islice
from typing import Any

from dbn_engine import FileError
from dbn_engine.errors import suggest
from virmalab.records import limits
from virmalab.records.cells import UNCALCULATED, plain
from virmalab.records.limits import check_limit
from virmalab.records.rows import LINES_ABOVE_HEADER, joined

_OF_CELLS = re.compile(r"xl/(worksheets/[^/]+|sharedStrings)\.xml", re.IGNORECASE)
_UNUSED = re.compile(r"xl/(media|embeddings|pivotCache|printerSettings)/.*|xl/calcChain\.xml|.*\.bin", re.IGNORECASE)
_NO_VALUE = re.compile(
    rb'<c( r="\w+")?(?![^<>]*t="str")[^<>]*><f\b[^<>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>',
)
_PADDED = re.compile(r"0{2,30}")


def read_sheet(path: str, data: bytes, name: str | None, has_table: Callable[[bytes], bool]) -> tuple[str, bytes]:
    """How to cite the sheet, and its text. With no `name`, it is the one whose first lines pass `has_table`."""
    from openpyxl import load_workbook

    try:
        with warnings.catch_warnings(action="ignore"):  # They concern styles and extensions, which are not used.
            book = load_workbook(_unpacked(path, data), read_only=True, data_only=True, keep_links=False)
            sheet = _choose(path, book.worksheets, name, has_table)
            return f"{path}, sheet {sheet.title!r}", b"".join(_lines(path, sheet))
    except FileError:
        raise
    except Exception as error:  # On a damaged file, openpyxl and zipfile raise errors of a dozen kinds.
        cause = " ".join(str(error.__cause__ or error).split())[:100]
        raise FileError(f"{path}: not an xlsx workbook, or a damaged one ({cause})") from None


def _unpacked(path: str, data: bytes) -> io.BytesIO:
    """A checked copy with no compression, so that a part which lies about its size cannot swell later."""
    check_limit(path, data.count(b"PK\x01\x02"), limits.WORKBOOK_PARTS, "parts in a workbook")
    with zipfile.ZipFile(io.BytesIO(data)) as packed, zipfile.ZipFile(copy := io.BytesIO(), "w") as unpacked:
        parts = [part for part in packed.infolist() if not _UNUSED.fullmatch(part.filename)]
        size = sum(part.file_size for part in parts)
        check_limit(path, size, limits.WORKBOOK_BYTES, "bytes for an unpacked workbook; save it as CSV")
        check_limit(path, (size - 10**6) // len(data), limits.PACKING, "times its own size for an unpacked workbook")
        for part in parts:
            if not _OF_CELLS.fullmatch(part.filename):
                check_limit(path, part.file_size, limits.STYLE_BYTES, f"bytes for its part {part.filename!r}")
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("its compression is of another kind")
            with packed.open(part) as member:
                unpacked.writestr(part.filename, _checked(member.read(part.file_size)))
    return copy


def _checked(xml: bytes) -> bytes:
    """A formula with no stored value becomes an error cell, or it would pass for an empty one."""
    if b"<!DOCTYPE" in xml.replace(b"\0", b""):
        raise ValueError("it declares a document type, as no workbook does")
    return _NO_VALUE.sub(rb'<c\1 t="e"><v>%b</v></c>' % UNCALCULATED.encode(), xml) if b"<f" in xml else xml


def _choose(path: str, sheets: list[Any], name: str | None, has_table: Callable[[bytes], bool]) -> Any:
    if name is not None:
        if named := [sheet for sheet in sheets if plain(sheet.title) == plain(name)]:
            return named[0]
        raise FileError(f"{path}: there is no sheet {name!r}; {suggest(name, [sheet.title for sheet in sheets])}")
    filled, fitting = [], []
    for sheet in (sheet for sheet in sheets if sheet.sheet_state == "visible"):
        if (head := b"".join(islice(_lines(path, sheet), LINES_ABOVE_HEADER))).strip():
            filled.append(sheet)
            fitting += [sheet] * has_table(head)
        if len(fitting) > 1:
            first, second = (one.title for one in fitting)
            raise FileError(f"{path}: the sheets {first!r} and {second!r} could both be meant; write {path}#{first}")
    if not filled:
        raise FileError(f"{path}: the workbook is empty")
    return (fitting or filled)[0]


def _lines(path: str, sheet: Any) -> Iterator[bytes]:
    sheet.reset_dimensions()  # Some programs state them wrongly.
    cells = size = 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        check_limit(path, number, limits.SHEET_ROWS, "rows in a sheet")
        check_limit(path, cells := cells + len(row), limits.SHEET_CELLS, "cells in a sheet; save it as CSV")
        shown = ["" if cell.value is None else _shown(cell) for cell in row]
        check_limit(path, length := sum(map(len, shown)), limits.LINE_BYTES, "bytes in a row")
        check_limit(path, size := size + length, limits.WORKBOOK_BYTES, "bytes of text in a sheet")
        yield joined([shown], ",") if length else b"\n"


def _shown(cell: Any) -> str:
    value = cell.value
    if isinstance(value, str):
        return value.replace("\r", " ").replace("\n", " ")
    if isinstance(value, datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if type(value) in (int, float) and value % 1 == 0 and abs(value) < 2**63:
        padding = _PADDED.fullmatch(cell.number_format)
        return str(int(value)).zfill(len(padding[0]) if padding else 0)
    return str(value)
