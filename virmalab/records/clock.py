"""What the times of a table are counted in."""

from dbn_engine import FileError
from networks.internal import Span, checked_unit, unit_called, unit_in_name
from virmalab.records.text_table import TextTable


def stated_unit(table: TextTable, time: str) -> str | None:
    """That which a row of units under the header gives."""
    stated = table.unit_of(time)
    return None if stated is None else unit_in_name(f"time {stated}") or unit_called(stated)


def read_unit(table: TextTable, time: str, given: str | None, *, dates: bool) -> str | None:
    """The unit that the user gave, or else that which the table shows. Dates are counted in days."""
    unit = checked_unit(given)
    if dates and unit not in (None, "day"):
        raise FileError(f"{table.path}: {time} holds dates, which are counted in days, so leave out the time unit")
    return "day" if dates else unit or stated_unit(table, time) or unit_in_name(time)


def read_step(table: TextTable, time: str, step: Span | float | None, unit: str | None) -> float | None:
    """A step's length in the table's own unit of time."""
    if not isinstance(step, Span):
        return step
    if (length := step.length_in(unit)) is None:
        raise FileError(
            f"{table.path}: {time} holds no dates, so give the step as a number in its own unit, or name that unit "
            "with --time-unit"
        )
    return length
