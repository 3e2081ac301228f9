"""What the times of a table are counted in."""

from typing import Any

from dbn_engine import FileError
from networks.internal import Span, checked_unit, in_plural, unit_called, unit_in_name
from virmalab.records.table import TextTable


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


def time_unit_of(layout: Any) -> str | None:
    """That of a layout of grades or of sensors. One from version 1 of the model file has only its column's name."""
    if layout.dates or layout.time_unit:
        return "day" if layout.dates else layout.time_unit
    return "cycle" if getattr(layout, "format", None) == "cmapss" else unit_in_name(layout.time)


def check_unit(table: TextTable, layout: Any) -> None:
    """A table that states its unit of time must state the model's."""
    stated, own = stated_unit(table, layout.time), time_unit_of(layout)
    if stated and own and stated != own and not layout.dates and unit_in_name(stated):
        raise FileError(
            f"{table.path}: {layout.time} is in {in_plural(stated)}, and the model's in {in_plural(own)}; convert it"
        )


def time_words(layout: Any) -> str:
    """The unit of a remaining life, in the plural."""
    if unit := time_unit_of(layout):
        return in_plural(unit)
    return "time units" if layout.time.strip().lower() == "time" else f"units of {layout.time}"
