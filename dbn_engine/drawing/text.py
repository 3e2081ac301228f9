"""Labels in Graphviz's markup. Users' text enters a drawing only through `literal` and `printable`."""

import html
import re
import textwrap
from collections.abc import Iterable

from dbn_engine.drawing.diagram import INK

_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\u202a-\u202e\u2066-\u2069\ufffe\uffff]")
ELLIPSIS = "\N{HORIZONTAL ELLIPSIS}"


def printable(text: object) -> str:
    """With a visible mark for each character that XML forbids, or that would reorder the text around it."""
    return _UNPRINTABLE.sub("\N{REPLACEMENT CHARACTER}", str(text))


def literal(text: object) -> str:
    """Graphviz would read tags, entities and backslashes, and fails on an empty text."""
    return html.escape(re.sub(r"\s", " ", printable(text)), quote=False).replace("\\", "\\\\") or " "


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def short(text: object, width: int) -> str:
    return whole if len(whole := str(text)) <= width else whole[: width - 1] + ELLIPSIS


def wrapped(text: str, width: int, most: int = 6) -> list[str]:
    """In lines of about equal length. Only a word of twice the width is broken."""
    text = short(text, width * most)
    width = max([width, *(min(len(word), 2 * width) for word in text.split())])
    count = len(textwrap.wrap(text, width, break_on_hyphens=False))
    least = min(max(map(len, text.split()), default=1), width)
    tries = (textwrap.wrap(text, one, break_on_hyphens=False) for one in range(least, width + 1))
    return next(lines for lines in tries if len(lines) <= count) or [""]


def styled(text: object, size: float = 13, colour: str = INK, bold: bool = False) -> str:
    inner = f"<b>{literal(text)}</b>" if bold else literal(text)
    return f'<font point-size="{size}" color="{colour}">{inner}</font>'


def rows(lines: Iterable[str], size: float = 13, colour: str = INK, bold: bool = False, align: str = "center") -> str:
    return "".join(row(styled(line, size, colour, bold), align) for line in lines)


def row(markup: str, align: str = "center") -> str:
    return f'<tr><td align="{align}">{markup}</td></tr>'


def table(body: str, spacing: int = 0) -> str:
    return f'<table border="0" cellborder="0" cellspacing="{spacing}" cellpadding="0">{body}</table>'


def percent(probability: float) -> str:
    """Never 0% or 100% unless it is so: rare events are the subject."""
    if 0 < probability < 0.001:
        return "<0.1%"
    if 0.999 < probability < 1 - 1e-12:
        return ">99.9%"
    is_extreme = 0 < min(probability, 1 - probability) < 0.01 and probability < 1 - 1e-12
    return f"{probability:.1%}" if is_extreme else f"{probability:.0%}"


def figure(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"
