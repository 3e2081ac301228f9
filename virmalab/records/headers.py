"""What other programs put around a header: a row of units under it, R's row names beside it, spaces within it."""

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise

from dbn_engine import FileError
from virmalab.records import maxima
from virmalab.records.cells import bare_numbers, plain, tidy
from virmalab.records.dates import looks_like_a_date
from virmalab.records.delimited import Header, cells_of, find_header
from virmalab.records.maxima import check_size

_ROWS_SEEN = 200
_BRACKETED = re.compile(r"[(\[{<](.*)[)\]}>]")
_NO_UNIT = re.compile(r"[-\u2013\u2014/.?]*|#?n/?a|nan|none|null|unnamed: .*")
_OF_TIME = (
    r"(sec(ond)?|min(ute)?|h(ou)?r|day|w(ee)?k|mo(nth)?|quarter|y(ea)?r|cycle|step|flight|start|rev(olution)?)s?|[hday]"
    r"|(jour|heure|semaine|an|année)s?|mois|stunden?|tage?|wochen?|monate?|jahre?|date|[ymdjt]{2,4}[-/.][-/.: a-z]+"
)
_OF_OTHERS = r"[kmcnµμu]?(m|g|s|v|a|w|n|l|t|pa|hz|bar|wh|ah|nm|ohm)|mi(les?)?|rpm|psia?|db|ppm|°.?|deg ?.?|[kcf%]"
_UNIT = re.compile(rf"([a-z]+ |10{(3,)} )?({_OF_TIME}|{_OF_OTHERS})\.?(\^?[23²³])?(/\S+)?|1/\w+")
_SPACED_CELL = re.compile(rb'"(?:[^"\\]|\\.|"")*+"|[^ \t\n]++')


def completed(path: str, data: bytes, header: Header, *, is_typed: bool) -> Header:
    """The header with its units, and with an untitled first column where the rows have names."""
    lines = list(islice(io.BytesIO(data), header.line, header.line + _ROWS_SEEN))
    numbered = enumerate((cells_of(line, header.delimiter) for line in lines), header.line + 1)
    rows = [(number, cells) for number, cells in numbered if cells]
    if header.line and len(rows) > 1 and _are_units(rows[0][1], [cells for _, cells in rows[1:]]):
        line, units = rows.pop(0)
        shown = ", ".join(repr(unit[:20]) for unit in units[:8] if unit)
        warnings.warn(f"{path}, line {line}: {shown} is read as a row of units, not as a record", stacklevel=2)
        header = header._replace(units=units)
    if header.line and rows:
        is_quoted = lines[rows[0][0] - header.line - 1].startswith(b'"')
        may_split = header.delimiter == "," and not is_typed
        if _have_names([cells for _, cells in rows], len(header.cells), is_quoted, may_split):
            warnings.warn(
                f"{path}: each row has one cell more than the header, so the first is taken for a row name, as R "
                f"writes them, and {header.cells[0][:40]!r} for the title of the second",
                stacklevel=2,
            )
            header = header._replace(cells=["", *header.cells], units=["", *header.units] if header.units else ())
    return header


def unit_in(cell: str) -> str | None:
    """The unit that a cell of the row of units states, without its brackets."""
    unit = found[1].strip() if (found := _BRACKETED.fullmatch(tidy(cell))) else tidy(cell)
    return None if _NO_UNIT.fullmatch(plain(unit)) else unit


def _is_unit(cell: str) -> bool:
    return bool(_BRACKETED.fullmatch(cell) or _UNIT.fullmatch(plain(cell)))


def _is_value(cell: str) -> bool:
    return bool(bare_numbers(cell)) or (looks_like_a_date(cell) and not _is_unit(cell))


def _are_units(row: list[str], later: list[list[str]]) -> bool:
    """A record has a time, and shares names or grades with other records. A row of units does neither."""
    if len(row) > 1 and all(cell in ("", "-", "[-]") for cell in row):
        return True
    later = [cells for cells in later if cells != row]
    stated = {place: cell for place, cell in enumerate(row) if unit_in(cell)}
    below = {place: {cells[place] for cells in later if place < len(cells)} for place in stated}
    if any(_is_value(cell) or cell in below[place] for place, cell in stated.items()):
        return False
    over_values = [plain(cell) for place, cell in stated.items() if any(map(_is_value, below[place]))]
    return any(map(_is_unit, over_values)) or sum(cell[0].isalpha() for cell in over_values) > 1


def _have_names(rows: list[list[str]], width: int, is_quoted: bool, may_split: bool) -> bool:
    """With `may_split`, the extra cell could come from a number with a decimal comma."""
    names = [row[0] for row in rows]
    if any(len(row) != width + 1 for row in rows) or len(set(names)) < len(names):
        return False
    if may_split:
        is_whole = [all(cell.lstrip("+-").isdigit() for cell in column) for column in zip(*rows, strict=True)]
        is_counted = is_quoted and all(map(str.isdigit, names))
        if not is_counted and any(map(all, pairwise(is_whole))):
            return False
    return is_quoted or all(map(str.isdigit, names))


def spaced_header(data: bytes, names: Sequence[str]) -> Header | None:
    """The header of a table set apart by spaces. `age in years` over single numbers is one title, not three."""
    header = find_header(data, names, " ")
    rows = islice(io.BytesIO(data), header.line, header.line + _ROWS_SEEN)
    is_filled = any(len(_SPACED_CELL.findall(row[: maxima.LINE_BYTES])) >= len(header.cells) for row in rows)
    return header if is_filled and not header.absent else None


def spaces_as_tabs(path: str, data: bytes, header: Header) -> bytes:
    """Cells set apart by spaces leave no trace of an empty one, so a short row is refused."""

    def lines() -> Iterator[bytes]:
        width = len(header.cells)
        for number, line in enumerate(io.BytesIO(data), 1):
            check_size(path, number, maxima.LINES, "lines")
            check_size(path, len(line), maxima.LINE_BYTES, "bytes in a line")
            cells = _SPACED_CELL.findall(line)
            if number > header.line and 0 < len(cells) < width:
                raise FileError(
                    f"{path}, line {number}: {len(cells)} cells set apart by spaces, where {width} are expected; "
                    "write NA for an empty one, or save the table as CSV"
                )
            width = max(width, len(cells)) if number > header.line else width
            yield b"\t".join(cells).replace(b'\\"', b'""') + b"\n"

    return b"".join(lines())
