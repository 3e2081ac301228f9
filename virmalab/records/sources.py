"""Whatever holds a table, as delimited text in UTF-8."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeAlias

import pandas as pd

from dbn_engine import DBNError, EvidenceError, FileError
from dbn_engine.files.storage import FilePath
from virmalab.records.limits import TABLE_BYTES
from virmalab.records.rows import find_header
from virmalab.records.text import as_utf8, read_at_most
from virmalab.records.workbook import read_sheet

Source: TypeAlias = FilePath | pd.DataFrame
_SHEET = re.compile(r"(.*\.xls[xm])#(.+)", re.IGNORECASE)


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


def name_of(source: Source) -> str:
    return "the DataFrame (as CSV)" if isinstance(source, pd.DataFrame) else str(source)


@contextmanager
def naming_file(source: Source) -> Iterator[None]:
    try:
        yield
    except EvidenceError as error:
        raise FileError(f"{name_of(source)}: {error}") from None


def file_and_sheet(path: FilePath) -> tuple[str, str | None]:
    """A sheet is named as in book.xlsx#2020."""
    found = _SHEET.fullmatch(str(path))
    return (found[1], found[2]) if found and not os.path.lexists(path) else (str(Path(path)), None)


def open_source(source: Source, names: Sequence[str] = (), limit: int = TABLE_BYTES) -> Text:
    """Of a workbook, the sheet that has columns with these `names`."""
    if isinstance(source, pd.DataFrame):
        has_keys = any(name is not None and name not in source.columns for name in source.index.names)
        data = source.to_csv(index=has_keys, lineterminator="\n").encode(errors="replace")
        return Text(name_of(source), as_utf8(name_of(source), data), is_typed=True)
    if not isinstance(source, str | os.PathLike):
        raise DBNError(f"a table is the path of a file or a DataFrame, not {type(source).__name__}")
    path, sheet = (source.path, source.sheet) if isinstance(source, Carried) else file_and_sheet(source)
    data = source.data if isinstance(source, Carried) else read_at_most(path, limit)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileError(f"{path}: an old or password-protected workbook; save it as xlsx with no password, or as CSV")
    if data.startswith(b"PK\x03\x04"):
        return Text(*read_sheet(path, data, sheet, lambda head: not find_header(head, names, ",").absent), True)
    return Text(path, as_utf8(path, data))
