"""Decodes the text files that people save."""

import codecs
import warnings

from dbn_engine import FileError
from dbn_engine.files.storage import FilePath, read_bytes

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: FilePath) -> str:
    """The file's text, with every line ending as a line feed."""
    data = read_bytes(path)
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding) if encoding else _decode_unmarked(path, data)
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise FileError(f"{path}: not a text file in a known encoding; save it as UTF-8 (a spreadsheet as CSV)")
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def _decode_unmarked(path: FilePath, data: bytes) -> str:
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        if not data.decode(errors="ignore").isascii() and b"\0" not in data:
            line = data.count(b"\n", 0, error.start) + 1
            raise FileError(
                f"{path}, line {line}: not valid UTF-8, unlike other text in it; save it as UTF-8"
            ) from None
        text = data.decode("cp1252")
    if "\0" not in text:
        warnings.warn(f"{path} is not UTF-8, so it is read as Windows-1252; check any accented names", stacklevel=2)
    return text
