"""The column that says when each unit was new."""

import warnings
from collections.abc import Collection

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError, FileError
from networks.internal import on_clock
from virmalab.records.cells import parse_number, plain
from virmalab.records.dates import DateError, is_compact_date, iso_dates, looks_like_a_date, parse_dates
from virmalab.records.record_layout import RecordKeys
from virmalab.records.record_table import RecordTable

_SERIAL_OF_1970 = 25569
_LIKELY_SERIALS = (3654, 54789)
"""Those of 1910 and 2050."""


def read_installations(table: RecordTable, name: str, keys: RecordKeys, gaps: Collection[str]) -> np.ndarray:
    """For each record, on the clock of its time; NaN where it is not known. Years and dates may be mixed."""
    layout = keys.layout
    has_calendar = layout.dates or layout.known_time_unit == "year"

    def is_date(text: str) -> bool:
        return looks_like_a_date(text) or (has_calendar and is_compact_date(text))

    def number(text: str) -> float:
        return np.nan if plain(text) in gaps or is_date(text) else parse_number(text)

    numbers = table.column(name, number).to_numpy(dtype=float)
    note_serial_dates(table, name, numbers, None if layout.dates else layout.known_time_unit)
    codes, texts = table.coded(name)
    dated = [code for code, text in enumerate(texts) if plain(text) not in gaps and is_date(text)]
    days = np.full(len(texts), np.nan)
    if dated:
        try:
            days[dated] = parse_dates([(np.arange(len(dated)), [texts[code] for code in dated])], layout.date_order)
        except DateError as error:
            raise table.refusal(name, dated[error.place], error) from None
    times = pd.Series(keys.times, keys.owners.codes)
    try:
        installed = on_clock(name, numbers, days[codes], times, layout.known_time_unit, layout.dates)
    except EvidenceError as error:
        raise FileError(f"{table.path}: {error}") from None
    if len(rows := np.flatnonzero(np.isnan(installed) & ~np.isnan(numbers))):
        warnings.warn(
            f"{table.cell(name, rows[0])}: {name} {numbers[rows[0]]:g} is no year, and is taken for a gap "
            f"(records with such a value: {len(rows):,})",
            stacklevel=2,
        )
    return installed


def note_serial_dates(table: RecordTable, name: str, numbers: np.ndarray, time_unit: str | None) -> None:
    """A spreadsheet's dates that lost their format. They could be hours too, so they are not converted."""
    known = numbers[numbers > 0]
    if time_unit not in (None, "year") or known.max(initial=0) < _SERIAL_OF_1970:
        return
    is_serial = (numbers >= _LIKELY_SERIALS[0]) & (numbers <= _LIKELY_SERIALS[1])
    if is_serial.sum() >= 0.9 * len(known):
        row = int(is_serial.argmax())
        day = iso_dates(numbers[[row]] - _SERIAL_OF_1970, with_clock=False)[0]
        warnings.warn(
            f"{table.cell(name, row)}: {name} {numbers[row]:g} is read as a plain number, but looks like a "
            f"spreadsheet's serial number for {day}. If the column holds dates, format it as dates and save it "
            "again; if not, say with --time-unit what it counts",
            stacklevel=3,
        )
