"""What the times of a table are counted in."""

from typing import Any

from dbn_engine import FileError
from networks.internal import Span, checked_unit, unit_called, unit_in_name
from virmalab.records.text_table import TextTable


def stated_unit(table: TextTable, time: str) -> str | None:
    """That which a row of units under the header gives."""
    stated = table.unit_of(time)
    return None if stated is None else unit_in_name(f"time {stated}") or unit_called(stated)


def read_timing(table: TextTable, time: str, step: Any, given_unit: str | None, *, dates: bool) -> dict[str, Any]:
    """The `time_unit`, which the user gave or else the table shows, and the `step` in it. Dates count in days."""
    unit = checked_unit(given_unit)
    if dates and unit not in (None, "day"):
        raise FileError(f"{table.path}: {time} holds dates, which are counted in days, so leave out the time unit")
    unit = "day" if dates else unit or stated_unit(table, time) or unit_in_name(time)
    if isinstance(step, Span) and step.length_in(unit) is None:
        raise FileError(
            f"{table.path}: {time} holds no dates, so give the step as a number in its own unit, or name that unit "
            "with --time-unit"
        )
    return {"time_unit": unit, "step": step.length_in(unit) if isinstance(step, Span) else step}
