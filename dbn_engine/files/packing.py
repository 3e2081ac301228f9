"""Compressed files. They are told by their first bytes, and written by the ending of their names."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import PurePath
from typing import Any

from dbn_engine.errors import DBNError, FileError
from dbn_engine.files.limits import check_limit

_OPENERS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_PACKERS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": partial(gzip.compress, mtime=0),
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
}
_OTHER_ARCHIVES = {
    rb"\x28\xb5\x2f\xfd": "Zstandard",
    rb"7z\xbc\xaf": "7-Zip",
    rb"Rar!\x1a": "RAR",
    rb".{257}ustar[\0 ]": "tar",
}
_MOST_MEMBERS = 20


def inner_ending(path: Any) -> str:
    """The ending of a name in lower case, past one that only tells of compression."""
    name = PurePath(str(path).lower())
    return name.with_suffix("").suffix if name.suffix in (*_PACKERS, ".zip") else name.suffix


def packed(path: Any, data: bytes) -> bytes:
    return _PACKERS.get(PurePath(path).suffix.lower(), bytes)(data)


def unpacked(data: bytes, most: int) -> bytes:
    """What a gzip, bzip2 or xz file or a zip of one file holds, up to `most` bytes. Other data stay as they are."""
    try:
        if (stream := _opened(data)) is not None:
            with stream, io.BytesIO() as whole:
                while piece := stream.read(2**20):
                    check_limit(whole.tell() + len(piece), most, "bytes once it is unpacked")
                    whole.write(piece)
                data = whole.getvalue()
    except DBNError:
        raise
    except (EOFError, OSError, RuntimeError, ValueError, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
        raise FileError(f"a compressed file that is damaged, cut short or encrypted ({error})") from None
    for start, name in _OTHER_ARCHIVES.items():
        if re.match(start, data, re.DOTALL):
            raise FileError(f"a {name} archive is not read; unpack it, or compress the one file with gzip")
    return data


def _opened(data: bytes) -> Any:
    for start, opener in _OPENERS.items():
        if re.match(start, data):
            return opener(io.BytesIO(data))
    is_zip = data.startswith(b"PK\x03\x04") and 0 < data.count(b"PK\x01\x02") <= _MOST_MEMBERS
    if not is_zip or b"[Content_Types].xml" in data or b"xl/work" in data:  # A workbook is a zip too.
        return None
    archive = zipfile.ZipFile(io.BytesIO(data))
    members = [one for one in archive.infolist() if not one.is_dir() and not one.filename.startswith("__MACOSX/")]
    if len(members) != 1 or members[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise FileError("a zip archive is read only if it holds one file, compressed in the usual way; unpack it")
    return archive.open(members[0])
