"""The times that a user asks about: a moment to which units are brought, and a span ahead of it."""

import warnings
from contextlib import suppress
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import DBNError, FileError
from networks.internal import DAYS, Span, in_words
from virmalab.records.cells import parse_number, some_of
from virmalab.records.dates import iso_dates, parse_dates, parse_step
from virmalab.records.grade_format import GradeFormat
from virmalab.records.sensor_format import SensorFormat
from virmalab.records.sources import Sources, name_of

_YEARS = (1800, 2200)
_LAST_YEAR = 9999
_COARSE_STEPS, _NEARLY_WHOLE = 10, 0.05


def parse_span(given: Any, time_unit: str | None, option: str) -> float:
    """A length of time of 0 or more, in the records' unit."""
    try:
        span = parse_step(pd.Timedelta(given) if isinstance(given, np.timedelta64 | timedelta) else given)
    except DBNError:
        span = None
    length = span.length_in(time_unit) if isinstance(span, Span) else span
    if length is None and span is not None:
        known = f"they count {time_unit}s" if time_unit else "the fit was given no --time-unit"
        raise DBNError(f"give {option} as a number in the records' own unit of time, not as {given!r}: {known}")
    if length is None or isinstance(given, bool) or not 0 <= length < np.inf:
        raise DBNError(f"{option} must be a number of 0 or more, or a span such as '6 months', not {given!r}")
    return float(length)


def parse_moment(given: Any, has_dates: bool, date_order: str | None) -> float:
    """Dates become days."""
    with suppress(ValueError):
        if has_dates:
            return parse_dates([(np.zeros(1, int), [str(given)])], date_order)[0].item()
        number = float(parse_number(str(given)))
        return int(number) if number.is_integer() else number
    kind = "a date such as 2020-12-31" if has_dates else "a number"
    raise DBNError(f"--as-of must be {kind}, as the records' times are, not {given!r}")


def shown_moment(time: float, has_dates: bool) -> str:
    return str(iso_dates(np.array([time]), with_clock=bool(time % 1))[0]) if has_dates else f"{time:.10g}"


def shown_span(length: float, time_unit: str | None) -> str:
    """Days that make whole years or months are given as those."""
    for unit in ("year", "month") if time_unit == "day" else ():
        if length and np.isclose(length / DAYS[unit], round(length / DAYS[unit]), rtol=1e-9):
            return in_words(round(length / DAYS[unit]), unit)
    return in_words(length, time_unit)


def is_calendar(times: pd.Series, layout: GradeFormat | SensorFormat) -> bool:
    """Whether all units share a clock, of dates or of years such as 2013. Any other times may be ages."""
    return layout.dates or (layout.known_time_unit in (None, "year") and bool(times.between(*_YEARS).all()))


def up_to(
    records: pd.DataFrame, layout: GradeFormat | SensorFormat, as_of: Any, data: Sources
) -> tuple[pd.DataFrame, float | None]:
    """The records that count, and the present: `as_of`, or else the latest time if that is on a calendar.

    The first two columns of the records are the unit and the time.
    """
    units, times = records.iloc[:, 0], records.iloc[:, 1]
    if as_of is None:
        return records, times.max().item() if is_calendar(times, layout) else None
    present = parse_moment(as_of, layout.dates, layout.date_order)
    moment = shown_moment(present, layout.dates)
    if present > _LAST_YEAR and not layout.dates and layout.known_time_unit == "year" and is_calendar(times, layout):
        raise DBNError(f"--as-of must be a year, as the records' times are, not {as_of!r}")
    is_later = times > present
    if is_later.all():
        first = shown_moment(times.min(), layout.dates)
        raise FileError(f"{name_of(data)}: every record is after {moment}; the first is of {first}")
    if is_later.any():
        warnings.warn(f"{name_of(data)}: records after {moment} are left out ({is_later.sum():,} in all)", stacklevel=3)
    if unborn := units[~units.isin(units[~is_later])].unique().tolist():
        warnings.warn(
            f"{name_of(data)}: units whose first record is after {moment} get no row ({len(unborn):,} in all: "
            f"{some_of(unborn)})",
            stacklevel=3,
        )
    if isinstance(layout, SensorFormat) and layout.event in records:
        # An event that is marked throughout is at the unit's last record, which may be among those left out.
        is_to_come = records[layout.event].groupby(units).transform("all") & is_later.groupby(units).transform("any")
        records = records.assign(**{str(layout.event): records[layout.event] & ~is_to_come})
    return records[~is_later].reset_index(drop=True), present


def note_part_steps(steps: np.ndarray, step: float, words: str) -> None:
    """Within the first few steps, it matters that a model knows nothing of the times between them."""
    if ((np.abs(steps - np.round(steps)) > _NEARLY_WHOLE) & (steps < _COARSE_STEPS)).any():
        warnings.warn(
            f"the model moves in steps of {step:g} ({words}), so probabilities between two steps are interpolated; "
            "a fit with a shorter --step resolves them",
            stacklevel=3,
        )
