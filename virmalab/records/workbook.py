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
from dbn_engine.internal import suggest
from virmalab.records import maxima
from virmalab.records.cells import UNCALCULATED, plain
from virmalab.records.delimited import LINES_ABOVE_HEADER, as_delimited
from virmalab.records.maxima import check_size

_OF_CELLS = re.compile(r"xl/(worksheets/[^/]+|sharedStrings)\.xml", re.IGNORECASE)
_UNUSED = re.compile(r"xl/(media|embeddings|pivotCache|printerSettings)/.*|xl/calcChain\.xml|.*\.bin", re.IGNORECASE)
_FORMULA = re.compile(
    rb"<(?P<ns>(?:\w{1,20}:)?)c(?P<attributes>\s[^<>]*+|)>\s*+<(?P=ns)f\b[^<>]*+>(?:(?<=/>)|[^<]*+</(?P=ns)f>)\s*+"
    rb"(?P<stored><(?P=ns)v\b[^<>]*+>(?:(?<=/>)|(?P<value>[^<]*+)</(?P=ns)v>))?\s*+</(?P=ns)c>"
)
_PLACE = re.compile(rb"""\sr=["']([A-Z]+)\d+["']""")
_TO_BE_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)|calcCompleted=["'](0|false)""")
_PADDED = re.compile(r"0{2,30}")


def read_sheet(path: str, data: bytes, name: str | None, has_table: Callable[[bytes], bool]) -> tuple[str, bytes]:
    """How to cite the sheet, and its text. With no `name`, it is the one whose first lines pass `has_table`."""
    from openpyxl import load_workbook

    doubts: list[str] = []
    try:
        with warnings.catch_warnings(action="ignore"):  # They concern styles and extensions, which are not used.
            book = load_workbook(_unpacked(path, data, doubts), read_only=True, data_only=True, keep_links=False)
            sheet = _choose(path, book.worksheets, name, has_table)
            text = b"".join(_lines(path, sheet))
    except FileError:
        raise
    except Exception as error:  # On a damaged file, openpyxl and zipfile raise errors of a dozen kinds.
        cause = " ".join(str(error.__cause__ or error).split())[:100]
        raise FileError(f"{path}: not an xlsx workbook, or a damaged one ({cause})") from None
    if doubts:
        warnings.warn(
            f"{path}: no spreadsheet has calculated its formulas, so their stored values are used, as the 0 in "
            f"{doubts[0]}; if that stands for no value, recalculate the workbook and save it",
            stacklevel=2,
        )
    return f"{path}, sheet {sheet.title!r}", text


def _unpacked(path: str, data: bytes, doubts: list[str]) -> io.BytesIO:
    """A checked copy with no compression, so that a part which lies about its size cannot swell later."""
    check_size(path, data.count(b"PK\x01\x02"), maxima.WORKBOOK_PARTS, "parts in a workbook")
    with zipfile.ZipFile(io.BytesIO(data)) as packed, zipfile.ZipFile(copy := io.BytesIO(), "w") as unpacked:
        parts = [part for part in packed.infolist() if not _UNUSED.fullmatch(part.filename)]
        size = sum(part.file_size for part in parts)
        check_size(path, size, maxima.WORKBOOK_BYTES, "bytes for an unpacked workbook; save it as CSV")
        check_size(path, (size - 10**6) // len(data), maxima.PACKING, "times its own size for an unpacked workbook")
        awaits_calculation = False
        for part in sorted(parts, key=lambda part: bool(_OF_CELLS.fullmatch(part.filename))):
            if not _OF_CELLS.fullmatch(part.filename):
                check_size(path, part.file_size, maxima.STYLE_BYTES, f"bytes for its part {part.filename!r}")
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("its compression is of another kind")
            with packed.open(part) as member:
                xml = member.read(part.file_size)
            if b"<!DOCTYPE" in xml.replace(b"\0", b""):
                raise ValueError("it declares a document type, as no workbook does")
            if part.filename.lower().endswith("workbook.xml"):
                awaits_calculation = bool(_TO_BE_CALCULATED.search(xml))
            unpacked.writestr(part.filename, _marked(xml, awaits_calculation, doubts))
    return copy


def _marked(xml: bytes, awaits_calculation: bool, doubts: list[str]) -> bytes:
    """A formula that was never calculated becomes an error cell, or it would pass for an empty one, or for 0.

    Programs that cannot calculate store no value, or store 0 and ask the spreadsheet to calculate on opening. Where
    other formulas of its column were given values, a 0 is likely given too, and its cell is added to `doubts`.
    """
    if b"<f" not in xml and b":f" not in xml:
        return xml
    zeros = (b"0", b"0.0")
    formulas = _FORMULA.finditer(xml) if awaits_calculation else ()
    given = {_place(cell)[1] for cell in formulas if cell["value"] and cell["value"] not in zeros}

    def marked(cell: re.Match[bytes]) -> bytes:
        place, column = _place(cell)
        is_empty_text = cell["stored"] and b"str" in cell["attributes"]
        is_doubted = awaits_calculation and cell["value"] in zeros
        if is_doubted and column in given:
            doubts.append(place[4:-1].decode())
        elif is_doubted or not (cell["value"] or is_empty_text):
            ns = cell["ns"]
            return b'<%bc%b t="e"><%bv>%b</%bv></%bc>' % (ns, place, ns, UNCALCULATED.encode(), ns, ns)
        return cell[0]

    return _FORMULA.sub(marked, xml)


def _place(cell: re.Match[bytes]) -> tuple[bytes, bytes]:
    """The attribute that places a cell, and its column's letters."""
    return (found[0], found[1]) if (found := _PLACE.search(cell["attributes"])) else (b"", b"")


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
        check_size(path, number, maxima.SHEET_ROWS, "rows in a sheet")
        cells += len(row)
        check_size(path, cells, maxima.SHEET_CELLS, "cells in a sheet; save it as CSV")
        shown = ["" if cell.value is None else _shown(cell) for cell in row]
        length = sum(map(len, shown))
        size += length
        check_size(path, length, maxima.LINE_BYTES, "bytes in a row")
        check_size(path, size, maxima.WORKBOOK_BYTES, "bytes of text in a sheet")
        yield as_delimited([shown], ",") if length else b"\n"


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
