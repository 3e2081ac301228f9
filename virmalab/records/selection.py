"""Some rows of a user's table, with all its columns, for whatever reads a table."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from virmalab.records.cells import plain
from virmalab.records.record_table import Cell, Coded, RecordTable, recoded
from virmalab.records.sources import Sources, name_of


class SelectedTable(RecordTable):
    """Its `rows` may repeat. `changes` are columns that take the place of the table's own, or are added."""

    def __init__(self, table: RecordTable, rows: np.ndarray, changes: Mapping[str, Any] | None = None) -> None:
        changes = changes or {}
        self.path = table.path
        self.header = [*table.header, *(name for name in changes if not table.has(name))]
        self._table = table
        self._rows = rows
        self._changes = {plain(name): np.broadcast_to(values, len(rows)) for name, values in changes.items()}

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def lines(self) -> np.ndarray:
        """As those of a `TextTable`, if it is cut from one."""
        return self._table.lines[self._rows]  # type: ignore[attr-defined]

    def _is_changed(self, name: str) -> bool:
        return plain(name) in self._changes

    def coded(self, name: str) -> Coded:
        if self._is_changed(name):
            codes, values = pd.factorize(self._changes[plain(name)])
            return codes, list(map(str, values.tolist()))
        codes, texts = self._table.coded(name)
        return recoded(codes[self._rows], texts)

    def cell(self, name: str, row: int) -> Cell:
        return self._table.cell(name, self._rows[row])

    def numbers(self, names: Sequence[str], gaps: Collection[str] = ()) -> np.ndarray:
        values = np.empty((len(names), len(self)))
        for own, name in zip(values, names, strict=True):
            is_changed = self._is_changed(name)
            own[:] = self._changes[plain(name)] if is_changed else self._table.numbers([name], gaps)[0, self._rows]
        return values

    def unit_of(self, name: str) -> str | None:
        return self._table.unit_of(name) if self._table.has(name) else None

    def has_dates(self, name: str) -> bool:
        return super().has_dates(name) if self._is_changed(name) else self._table.has_dates(name)

    def times(self, name: str, has_dates: bool, order: str | None = None) -> np.ndarray:
        """The order of day and month may show only in the other rows."""
        if self._is_changed(name):
            return super().times(name, has_dates, order)
        return self._table.times(name, has_dates, order)[self._rows]


@dataclass(frozen=True)
class Selection(os.PathLike):
    """It serves as a source. The rows are chosen once the reader has opened the table in its own way."""

    source: Sources
    select: Callable[[RecordTable], SelectedTable]
    added: Collection[str] = ()

    def opened(self, open_table: Callable[..., RecordTable], names: Sequence[str]) -> Any:
        """The columns that are `added` are not looked for in the source."""
        return self.select(open_table(self.source, [name for name in names if name not in self.added]))

    def __fspath__(self) -> str:
        return name_of(self.source)

    __str__ = __fspath__
