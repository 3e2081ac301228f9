"""What the text of one cell means. A parser says what is wrong by a ValueError."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from math import isinf

MINUS = "\N{MINUS SIGN}"
UNCALCULATED = "#UNCALCULATED!"
GAPS = ("", "na", "n/a", "nan", "null", "#n/a")
"""What programs write for a number that is missing."""
_UNSEEN = re.compile("[\u200b\u200e\u200f\u2060\ufeff]")
_KEPT_AS_TEXT = re.compile(r"""'(\s*[=+\-@\uff1d\uff0b\uff0d\uff20].*|[\t\n].*|\d[\d.,]*)|="([^"]*)\"""", re.DOTALL)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NAME\?|(REF|VALUE|DIV/0|NUM|NULL|UNCALCULATED)!)")
_SIGNS = str.maketrans({MINUS: "-", "\N{EN DASH}": "-", "\N{RIGHT SINGLE QUOTATION MARK}": "'"})
_BARE = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d{1,3})?")
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}(?P<group>[ '{other}])\d{{3}}((?P=group)\d{{3}})*)([{mark}]\d*)?|[{mark}]\d+)"
        r"([eE][+-]?\d{1,3})?"
    )
    for mark, other in (".,", ",.")
}
_YES, _NO = {"1", "true", "yes", "y", "x"}, {"0", "false", "no", "n", ""}


def tidy(text: str) -> str:
    """Without stray spaces, and without the marks that make a spreadsheet keep a cell as text."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", _UNSEEN.sub("", text))
    if (text := text.strip()).startswith(("'", "=")) and (kept := _KEPT_AS_TEXT.fullmatch(text)):
        text = kept[1] or kept[2]
    return " ".join(text.split())


def plain(text: str) -> str:
    """The form in which names and grades are compared."""
    return tidy(text).casefold()


def texts(values: Iterable[object] | str) -> tuple[str, ...]:
    """The items of a list, or of a text with commas."""
    items = values.split(",") if isinstance(values, str) else values
    return tuple(text for item in items if (text := str(item).strip()))


def some_of(names: Sequence[str], most: int = 3) -> str:
    """The first few, for a message."""
    shown = ", ".join(repr(name[:60]) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def parse_name(text: str) -> str:
    if not text or _SPREADSHEET_ERROR.fullmatch(text):
        raise ValueError("is a spreadsheet's error, not a name")
    return text


def parse_yes_no(text: str) -> bool:
    if (word := re.sub(r"[.,]0+$", "", plain(text))) not in _YES | _NO:
        raise ValueError("should be 1 or yes, or else 0, no or empty")
    return word in _YES


def bare_numbers(text: str) -> dict[str, str]:
    """The number in its bare form, for each decimal mark under which the text is one."""
    text = text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_SIGNS)
    return {
        mark: (text.replace(found["group"], "") if found["group"] else text).replace(",", ".")
        for mark, pattern in _NUMBERS.items()
        if (found := pattern.fullmatch(text))
    }


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks without which some cell would be no number."""
    readings = (bare_numbers(cell) for cell in cells if "," in cell or "." in cell)
    return {mark for marks in readings if len(marks) == 1 for mark in marks}


def parse_number(text: str, decimal: str | None = None) -> int | float:
    """The `decimal` mark settles 1,234 and 1.234. With None only the second is read, and with "" neither."""
    if decimal in (".", None) and _BARE.fullmatch(text):
        found = {".": text}
    elif not (found := bare_numbers(text)):
        raise ValueError("is not a number")
    if len(set(found.values())) > 1 and decimal not in found:
        mark = "comma" if "," in text else "point"
        raise ValueError(f"could have a decimal {mark} or a thousands separator; write 1234 or 1.2340")
    if isinf(value := float(found.get(decimal or ".") or found.popitem()[1])):
        raise ValueError("is too large a number")
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


def meaning(text: str) -> object:
    """A number is the same however it is spelled, and a word in any letter case."""
    with suppress(ValueError):
        return parse_number(text.strip())
    return plain(text)
