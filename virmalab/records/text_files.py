"""Decodes the text files that people save."""

import codecs
import os
from pathlib import Path

from dbn_engine import DBNError, FileError
from dbn_engine.internal import FilePath, decode_text, unpacked
from virmalab.records.maxima import TABLE_BYTES, check_size


def read_text(path: FilePath, limit: int = TABLE_BYTES) -> str:
    """The file's text, with every line ending as a line feed."""
    return as_utf8(path, read_at_most(path, limit)).decode()


def read_at_most(path: FilePath, limit: int) -> bytes:
    try:
        with Path(path).open("rb") as file:
            check_size(path, os.fstat(file.fileno()).st_size, limit, "bytes")
            data = file.read() if Path(path).is_file() else file.read(limit + 1)
    except (OSError, ValueError) as error:
        if isinstance(error, FileError):
            raise
        raise FileError(f"{path}: cannot be read ({getattr(error, 'strerror', error)})") from None
    check_size(path, len(data), limit, "bytes")
    try:
        return unpacked(data, limit)
    except DBNError as error:
        raise FileError(f"{path}: {error}") from None


def as_utf8(path: FilePath, data: bytes) -> bytes:
    """Plain ASCII, as most large files are, is never held as text."""
    if data.isascii() and 0 not in data:
        return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n").removesuffix(b"\x1a")
    try:
        return decode_text(data, path).encode().replace(codecs.BOM_UTF8, b"")
    except FileError as error:
        raise FileError(f"{path}{',' if str(error).startswith('line') else ':'} {error}") from None
