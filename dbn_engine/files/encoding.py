"""Finds how a file's text is encoded."""

import codecs
import re
import warnings
from contextlib import suppress

from dbn_engine.errors import FileError

_DECLARATION = re.compile(rb"""\s*<\?xml[^>]{0,100}?encoding\s*=\s*["']([\w.-]+)""")
_CODE_PAGE = re.compile(r"(?i)iso|windows|cp\d|latin|koi8|euc|gb|big5|shift|mac")


def decode_text(data: bytes, source: object) -> str:
    """The text, with every line ending as a line feed."""
    with suppress(UnicodeDecodeError):
        encoding = _marked_encoding(data)
        text = data.decode(encoding) if encoding else _decode_narrow(data, source)
        if "\0" not in text:
            return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
    raise FileError("not a text file in a known encoding; save it as UTF-8")


def _marked_encoding(data: bytes) -> str | None:
    """A byte-order mark tells, and so do the zeros in a wide first character."""
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8"):
        if data.startswith("\ufeff".encode(encoding)):
            return encoding
        if len(data) > 1 and encoding.startswith("utf-16") and data[:2] == chr(max(data[:2])).encode(encoding):
            return encoding
    return None


def _decode_narrow(data: bytes, source: object) -> str:
    declared = found[1].decode() if (found := _DECLARATION.match(data)) else ""
    if _CODE_PAGE.match(declared):
        try:
            return data.decode(codecs.lookup(declared).name)
        except LookupError:
            raise FileError(f"its encoding {declared!r} is unknown; save it as UTF-8") from None
    try:
        return data.decode()
    except UnicodeDecodeError as error:
        text, line = data.decode("cp1252"), data.count(b"\n", 0, error.start) + 1
    if "\0" in text:
        return text
    if not data.decode(errors="ignore").isascii():
        raise FileError(f"line {line}: a byte is not UTF-8, as the rest of the file is; save it again as UTF-8")
    warnings.warn(f"{source} is not UTF-8, and is taken for Windows-1252; check names with accents", stacklevel=2)
    return text
