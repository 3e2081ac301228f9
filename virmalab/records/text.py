"""Decodes the text files that people save."""

import codecs
import os
import warnings
from pathlib import Path

from dbn_engine import FileError
from dbn_engine.files.storage import FilePath
from virmalab.records.limits import TABLE_BYTES, check_limit

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: FilePath, limit: int = TABLE_BYTES) -> str:
    """The file's text, with every line ending as a line feed."""
    return as_utf8(path, read_at_most(path, limit)).decode()


def read_at_most(path: FilePath, limit: int) -> bytes:
    try:
        with Path(path).open("rb") as file:
            check_limit(path, os.fstat(file.fileno()).st_size, limit, "bytes")
            data = file.read() if Path(path).is_file() else file.read(limit + 1)
    except (OSError, ValueError) as error:
        if isinstance(error, FileError):
            raise
        raise FileError(f"{path}: cannot be read ({getattr(error, 'strerror', error)})") from None
    check_limit(path, len(data), limit, "bytes")
    return data


def as_utf8(path: FilePath, data: bytes) -> bytes:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        data = data.decode(encoding).encode() if encoding else _from_unmarked(path, data)
    except UnicodeDecodeError:
        data = b"\0"
    if 0 in data:
        raise FileError(f"{path}: not a text file in a known encoding; save it as UTF-8 (a spreadsheet as CSV or xlsx)")
    return data.replace(codecs.BOM_UTF8, b"").replace(b"\r\n", b"\n").replace(b"\r", b"\n").removesuffix(b"\x1a")


def _from_unmarked(path: FilePath, data: bytes) -> bytes:
    if data.isascii() or 0 in data:
        return data
    try:
        data.decode()
    except UnicodeDecodeError as error:
        if not data.decode(errors="ignore").isascii():
            line = data.count(b"\n", 0, error.start) + 1
            raise FileError(
                f"{path}, line {line}: not valid UTF-8, unlike other text in it; save it as UTF-8"
            ) from None
        data = data.decode("cp1252").encode()
        warnings.warn(f"{path} is not UTF-8, so it is read as Windows-1252; check any accented names", stacklevel=2)
    return data
