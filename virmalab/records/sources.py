"""Whatever holds a table, as delimited text in UTF-8."""

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeAlias

import pandas as pd

from dbn_engine import DBNError, EvidenceError, FileError
from dbn_engine.internal import FilePath
from inference.internal import as_frame, is_frame
from virmalab.records.cells import plain
from virmalab.records.delimited import find_header
from virmalab.records.maxima import TABLE_BYTES, check_size
from virmalab.records.parquet import is_parquet, read_parquet
from virmalab.records.text_files import as_utf8, read_at_most
from virmalab.records.workbook import read_sheet

Source: TypeAlias = FilePath | pd.DataFrame
"""A polars frame or an Arrow table serves as a DataFrame."""
Sources: TypeAlias = Source | Sequence[Source]
"""Several are read as one table."""
_BINARY = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected workbook; save it as xlsx with no password, or as CSV",
    b"ARROW1\0": "an Arrow file; save it as CSV, or in Python pass the frame that pandas.read_feather gives",
}
_SHEET = re.compile(r"(.*\.xls[xm])#(.+)", re.IGNORECASE)
_BARE_RETURN = re.compile(rb"\r(?!\n)")
_QUOTED = re.compile(rb'(?<![^,;\t|\r\n])"(?:[^"\n]|"")*+"(?![^,;\t|\r\n])')
_CELLS_AT_ONCE = 10**6


class Text(NamedTuple):
    """`path` is how a message cites it. It `is_typed` if we wrote it ourselves, with commas and decimal points."""

    path: str
    data: bytes
    is_typed: bool = False


@dataclass(frozen=True)
class Carried(os.PathLike):
    """A file with its bytes, for a machine that cannot see it."""

    name: str
    path: str
    sheet: str | None
    data: bytes = field(repr=False)

    @staticmethod
    def of(source: FilePath) -> "Carried":
        path, sheet = file_and_sheet(source)
        return Carried(str(source), path, sheet, read_at_most(path, TABLE_BYTES))

    def __fspath__(self) -> str:
        return self.name

    __str__ = __fspath__


def listed(data: Sources) -> list[Source]:
    sources = list(data) if isinstance(data, list | tuple) else [data]
    if not sources:
        raise DBNError("the list of tables is empty")
    if not all(is_frame(source) or isinstance(source, str | os.PathLike) for source in sources):
        raise _no_table(data)
    return sources


def _no_table(source: object) -> DBNError:
    kind = type(source).__name__
    return DBNError(f"a table is the path of a file or a DataFrame of pandas, polars or Arrow, not {kind}")


def name_of(source: Sources) -> str:
    if isinstance(source, list | tuple) and source:
        return name_of(source[0]) + f" and {len(source) - 1:,} more" * (len(source) > 1)
    return "the DataFrame (as CSV)" if is_frame(source) else str(source)


@contextmanager
def naming_file(source: Sources) -> Iterator[None]:
    try:
        yield
    except EvidenceError as error:
        raise FileError(f"{name_of(source)}: {error}") from None


def file_and_sheet(path: FilePath) -> tuple[str, str | None]:
    """A sheet is named as in book.xlsx#2020."""
    found = _SHEET.fullmatch(str(path))
    return (found[1], found[2]) if found and not os.path.lexists(path) else (str(Path(path)), None)


def _with_index(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Named levels of the index become columns. Dates with no name are the one column of `names` that is absent."""
    titles = {plain(str(title)) for title in frame.columns.get_level_values(0)}
    absent = [name for name in names if plain(name) not in titles | set(map(plain, map(str, frame.index.names)))]
    levels = {}
    for place, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(place)
        if name is None and len(absent) == 1 and isinstance(values, pd.DatetimeIndex | pd.PeriodIndex):
            name = absent.pop()
            warnings.warn(f"the DataFrame has no column {name!r}, so the dates of its index are used", stacklevel=2)
        if name is not None and plain(str(name)) not in titles:
            levels[place] = name
    if not levels:
        return frame
    keys = pd.MultiIndex.from_arrays(list(map(frame.index.get_level_values, levels)), names=[*levels.values()])
    return frame.set_axis(keys).reset_index()


def _as_text(path: str, frame: pd.DataFrame, names: Sequence[str]) -> Text:
    data = _with_index(frame, names).to_csv(index=False, lineterminator="\n").encode(errors="replace")
    return Text(path, as_utf8(path, data), is_typed=True)


def _parquet_text(path: str, data: bytes, names: Sequence[str], limit: int) -> Text:
    """In parts, so that it is refused as soon as it passes the limit."""
    frame = _with_index(read_parquet(path, data, limit), names)
    rows = _CELLS_AT_ONCE // max(1, frame.shape[1])
    text = bytearray()
    for start in range(0, len(frame), rows):
        part = frame.iloc[start : start + rows].to_csv(index=False, header=not start, lineterminator="\n")
        text += part.encode(errors="replace")
        check_size(path, len(text), limit, "bytes as CSV")
    return Text(f"{path} (as CSV)", as_utf8(path, bytes(text)), is_typed=True)


def _without_returns_in_cells(data: bytes) -> bytes:
    """Among lines that end in line feeds, a carriage return within a cell begins no line."""
    if b"\n" not in data or 0 in data or not _BARE_RETURN.search(data):
        return data
    return _QUOTED.sub(lambda cell: cell[0].replace(b"\r", b" "), data)


def open_source(source: Source, names: Sequence[str] = (), limit: int = TABLE_BYTES) -> Text:
    """Of a workbook, the sheet that has columns with these `names`."""
    if is_frame(source):
        return _as_text(name_of(source), as_frame(source), names)
    if not isinstance(source, str | os.PathLike):
        raise _no_table(source)
    path, sheet = (source.path, source.sheet) if isinstance(source, Carried) else file_and_sheet(source)
    data = source.data if isinstance(source, Carried) else read_at_most(path, limit)
    for start, problem in _BINARY.items():
        if data.startswith(start):
            raise FileError(f"{path}: {problem}")
    if is_parquet(data):
        return _parquet_text(path, data, names, limit)
    if data.startswith(b"PK\x03\x04"):
        return Text(*read_sheet(path, data, sheet, lambda head: not find_header(head, names, ",").absent), True)
    return Text(path, as_utf8(path, _without_returns_in_cells(data)))
