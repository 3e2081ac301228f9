"""Tables as CSV that a spreadsheet opens without running anything."""

import re
from typing import Any

import pandas as pd

_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def csv_text(table: pd.DataFrame, float_format: str | None = "%.10g") -> str:
    """Text that would be taken for a formula gets an apostrophe before it."""
    texts = table.select_dtypes(exclude=["number", "bool", "datetime"])
    safe = table.assign(**{name: texts[name].astype(object).map(_as_text, na_action="ignore") for name in texts})
    return safe.rename(columns=_as_text).to_csv(index=False, float_format=float_format, lineterminator="\n")


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell
