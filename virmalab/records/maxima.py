"""The largest input that is read. docs/tables.md states these."""

from dbn_engine import FileError

TABLE_BYTES = 10**9
LINES = 20_000_000
LINE_BYTES = 10**6
COLUMNS = 10_000
CELLS = 200_000_000
GRADES = 200
HIDDEN_STATES = 1000
CONFUSION_BYTES = 2 * 10**6

WORKBOOK_BYTES = 300 * 10**6
WORKBOOK_PARTS = 10_000
STYLE_BYTES = 20 * 10**6
"""For each part of a workbook that holds no cells."""
PACKING = 200
SHEET_ROWS = 1_048_576
SHEET_CELLS = 20_000_000


def check_size(where: object, count: int, limit: int, things: str) -> None:
    if count > limit:
        raise FileError(f"{where}: too large, the limit is {limit:,} {things}")
