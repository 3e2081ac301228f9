"""Files of sensor readings."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import DBNError, FileError
from dbn_engine.errors import check_choice
from dbn_engine.files.storage import FilePath
from networks import Histories, Threshold
from virmalab.records.preparation import Preparation
from virmalab.records.table import (
    TextTable,
    calendar_step,
    looks_like_a_date,
    parse_date,
    parse_name,
    parse_number,
    parse_yes_no,
    plain,
    read_table,
)
from virmalab.records.text import read_text

FORMATS = ("table", "cmapss")
CMAPSS_SETTINGS = tuple(f"setting{number}" for number in range(1, 4))
CMAPSS_SENSORS = tuple(f"sensor{number}" for number in range(1, 22))
_GAPS = ("", "na", "n/a", "nan", "null", "#n/a")


@dataclass(frozen=True, eq=False)
class SensorFormat:
    """How to read a file of readings, and prepare them. `labels` are given where the one sensor reads labels."""

    format: str = "table"
    unit: str = "unit"
    time: str = "time"
    columns: Sequence[str] = ()
    event: str | None = None
    threshold: Threshold | float | None = None
    regimes: Sequence[str] = ()
    known_mode: str | None = None
    load: str | None = None
    labels: Sequence[str] = ()
    missing: Sequence[str] = ()
    step: float | None = None
    dates: bool = False
    average: bool = True
    preparation: Preparation | None = None

    def __post_init__(self) -> None:
        check_choice("format", self.format, FORMATS)
        if not isinstance(self.threshold, Threshold | Real | None) or not isinstance(self.missing, list | tuple):
            raise DBNError("a threshold is a number, and the missing marks are a list")
        if self.preparation is not None and list(self.preparation.sensors) != [
            one for one in self.columns if one in self.preparation.sensors
        ]:
            raise DBNError("the preparation is for other sensors")
        if len(set(map(plain, names := [*self._needed, *self._optional]))) < len(names):
            raise DBNError(f"each of the columns {names} must be a different one")

    @property
    def _needed(self) -> list[str]:
        return [self.unit, self.time, *self.columns, *self.regimes, *filter(None, [self.load])]

    @property
    def _optional(self) -> list[str]:
        """Only a fit needs these."""
        return [name for name in (self.event, self.known_mode) if name is not None]

    def settled(self, path: FilePath) -> tuple[SensorFormat, pd.DataFrame]:
        """The layout with all that training records tell of it, and those records."""
        table, layout = self._open(path, [*self._needed, *self._optional]), self
        if self.format == "cmapss":
            layout = replace(self, columns=self.columns or CMAPSS_SENSORS, regimes=self.regimes or CMAPSS_SETTINGS)
        elif not self.columns:
            taken = {"", *map(plain, [*self._needed, *self._optional])}
            layout = replace(self, columns=tuple(name for name in table.header if plain(name) not in taken))
        if not layout.columns or (len(layout.columns) > 1 and self.labels):
            raise FileError(f"{path}: name the sensors with --columns; labels go with a single one")
        if not self.columns and len(layout.columns) > 1 and self.threshold is not None:
            raise FileError(f"{path}: a threshold is for the first of --columns, so name them")
        layout = replace(layout, dates=looks_like_a_date(table.text(self.time)[0]))
        records = layout._records(table)
        if layout.dates and layout.step is None:
            layout = replace(layout, step=calendar_step(records[self.unit], records[self.time]))
        return layout, records

    def read(self, path: FilePath) -> pd.DataFrame:
        """A row a record, in order of time within each unit, and indexed by its time as written. Dates become days."""
        return self._records(self._open(path, self._needed))

    def _open(self, path: FilePath, names: list[str]) -> TextTable:
        return read_table(path, names) if self.format == "table" else _read_cmapss(path, self.unit, self.time)

    def _records(self, table: TextTable) -> pd.DataFrame:
        parsers: dict[str, Any] = {self.unit: parse_name, self.time: parse_date if self.dates else parse_number}
        parsers |= dict.fromkeys(self.regimes, self._number) | dict.fromkeys(
            self.columns, self._label if self.labels else self._number
        )
        parsers |= dict.fromkeys(filter(None, [self.load]), _category)
        optional = {self.event: parse_yes_no, self.known_mode: _category}
        parsers |= {name: optional[name] for name in self._optional if plain(name) in map(plain, table.header)}
        records = pd.DataFrame({name: table.column(name, parse) for name, parse in parsers.items()}).drop_duplicates()
        keys = [self.unit, self.time]
        if len(clashes := records[records.duplicated(keys)]):
            row = clashes.index[0]
            other = records.index[(records[keys] == records.loc[row, keys]).all(axis=1)][0]
            raise FileError(
                f"{table.path}, line {table.lines[row]}: {self.unit} {records[self.unit][row]!r} has other readings "
                f"for the same {self.time} on line {table.lines[other]}"
            )
        records = records.iloc[np.lexsort((records[self.time], pd.factorize(records[self.unit])[0]))]
        return records.set_axis(table.text(self.time)[records.index])

    @cached_property
    def _gaps(self) -> set[str]:
        return {*_GAPS, *map(plain, self.missing)}

    def _number(self, text: str) -> float:
        return np.nan if plain(text) in self._gaps else float(parse_number(text))

    def _label(self, text: str) -> str | None:
        found = next((label for label in self.labels if plain(label) == plain(text)), None)
        if found is None and plain(text) not in self._gaps:
            raise ValueError(f"is not among the labels ({', '.join(self.labels)})")
        return found

    def histories(self, records: pd.DataFrame, *, to_failure: bool) -> Histories:
        """`to_failure` says how they end, where neither a threshold nor a column of events does."""
        table, columns = records.reset_index(drop=True), list(self.columns)
        if self.preparation is not None:
            prepared = self.preparation.apply(table, table[self.unit])
            table, columns = table.drop(columns=columns).join(prepared), list(prepared)
        return Histories.from_table(
            table,
            columns,
            unit=self.unit,
            time=self.time,
            event=self.event if self.event in table else to_failure and self.threshold is None,
            threshold=self.threshold,
            known_mode=self.known_mode if self.known_mode in table else None,
            labels=self.labels or None,
            step=self.step,
            load=self.load,
            average=self.average,
        )


def _category(text: str) -> str | None:
    """A number is the same however it is spelled, and a word in any letter case."""
    with suppress(ValueError):
        return str(parse_number(text))
    return plain(text) or None


def _read_cmapss(path: FilePath, unit: str, time: str) -> TextTable:
    """NASA's turbofan files: no header, and 26 numbers a line."""
    header = [unit, time, *CMAPSS_SETTINGS, *CMAPSS_SENSORS]
    rows = {number: cells for number, line in enumerate(read_text(path).split("\n"), 1) if (cells := line.split())}
    if not rows:
        raise FileError(f"{path}: the file is empty")
    for number, cells in rows.items():
        if len(cells) != len(header):
            raise FileError(
                f"{path}, line {number}: {len(cells)} values, but a C-MAPSS line has {len(header)}, set apart by spaces"
            )
    return TextTable(path, header, np.array(list(rows)), list(rows.values()))
