"""Tables made of others: one under another, and one with a further column."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence

import numpy as np
import pandas as pd

from dbn_engine import FileError
from virmalab.records.cells import plain
from virmalab.records.record_table import Cell, Coded, RecordTable, joined

KEY_MARK = "/"


class StackedTable(RecordTable):
    """Columns are matched by name. One that a table lacks is empty there."""

    def __init__(self, path: str, tables: Sequence[RecordTable]) -> None:
        self.path = path
        self.header = []
        self._tables = tables
        self._starts = np.cumsum([0, *map(len, tables)])
        self._made: dict[str, Coded] = {}
        for table in tables:
            spellings = {plain(title): title for title in table.header}
            further = Counter(map(plain, table.header)) - Counter(map(plain, self.header))
            self.header += [spellings[key] for key in further.elements()]

    def __len__(self) -> int:
        return int(self._starts[-1])

    @property
    def account(self) -> list[str]:
        own = dict.fromkeys(line for table in self._tables for line in table.account)
        return [f"Read {len(self._tables):,} tables as one.", *own]

    def coded(self, name: str) -> Coded:
        if plain(name) not in self._made:
            parts = (one.coded(name) if one.has(name) else (np.zeros(len(one), int), [""]) for one in self._tables)
            self._made[plain(name)] = joined(parts)
        return self._made[plain(name)]

    def cell(self, name: str, row: int) -> Cell:
        place = int(np.searchsorted(self._starts, row, side="right")) - 1
        return self._tables[place].cell(name, row - self._starts[place])

    def numbers(self, names: Sequence[str], gaps: Collection[str] = ()) -> np.ndarray:
        values = np.full((len(names), len(self)), np.nan)
        for table, start in zip(self._tables, self._starts, strict=False):
            if absent := [name for name in names if not table.has(name)]:
                raise FileError(f"{table.path}: there is no column {absent[0]!r}, as there is in the other tables")
            values[:, start : start + len(table)] = table.numbers(names, gaps)
        return values

    def unit_of(self, name: str) -> str | None:
        stated = {table.unit_of(name): table.path for table in self._tables if table.has(name)}
        units = [unit for unit in stated if unit]
        if len(units) > 1:
            first, second = units[:2]
            raise FileError(f"{stated[second]}: {name} is in {second!r}, but in {stated[first]} in {first!r}")
        return units[0] if units else None


class ExtendedTable(RecordTable):
    """A table with a further column, which is in no file. `locate` gives the place that a row's value came from."""

    def __init__(
        self, table: RecordTable, name: str, column: Coded, locate: Callable[[int], Cell], account: str
    ) -> None:
        self.path = table.path
        self.header = [name, *table.header]
        self._table = table
        self._column = column
        self._locate = locate
        self._account = account

    def __len__(self) -> int:
        return len(self._table)

    @property
    def lines(self) -> np.ndarray:
        """As those of a `TextTable`, if it extends one."""
        return self._table.lines  # type: ignore[attr-defined]

    @property
    def account(self) -> list[str]:
        return [*self._table.account, self._account]

    def _is_own(self, name: str) -> bool:
        return plain(name) == self._keys[0]

    def coded(self, name: str) -> Coded:
        return self._column if self._is_own(name) else self._table.coded(name)

    def cell(self, name: str, row: int) -> Cell:
        return self._locate(row) if self._is_own(name) else self._table.cell(name, row)

    def numbers(self, names: Sequence[str], gaps: Collection[str] = ()) -> np.ndarray:
        if not any(map(self._is_own, names)):
            return self._table.numbers(names, gaps)
        return np.array(
            [self._plain_numbers(one) if self._is_own(one) else self.numbers([one], gaps)[0] for one in names]
        )

    def unit_of(self, name: str) -> str | None:
        return None if self._is_own(name) else self._table.unit_of(name)

    def has_dates(self, name: str) -> bool:
        return super().has_dates(name) if self._is_own(name) else self._table.has_dates(name)

    def times(self, name: str, has_dates: bool, order: str | None = None) -> np.ndarray:
        if self._is_own(name):
            return super().times(name, has_dates, order)
        return self._table.times(name, has_dates, order)


def with_time(table: RecordTable, name: str, time: str) -> RecordTable:
    """All its records are of one time, which the file's name gave."""
    cell = Cell(table.path, None, "in its name, the time")
    column = np.zeros(len(table), dtype=int), [time]
    return ExtendedTable(table, name, column, lambda _: cell, "Times are from the names of the files.")


def with_key(table: RecordTable, name: str, parts: Sequence[str]) -> RecordTable:
    """The unit is named by several columns together."""
    columns = [table.names(part) for part in parts]
    codes = pd.DataFrame({place: one.codes for place, one in enumerate(columns)})
    owners = codes.groupby(list(codes), sort=False).ngroup().to_numpy()
    firsts = np.unique(owners, return_index=True)[1]
    units = list(map(KEY_MARK.join, zip(*(one[firsts] for one in columns), strict=True)))

    def locate(row: int) -> Cell:
        return table.cell(parts[0], row)._replace(column=name)

    keys = pd.Index(units).str.casefold()
    if keys.has_duplicates:
        later = keys.duplicated().argmax()
        cell = locate(firsts[later])
        other = locate(firsts[np.argmax(keys == keys[later])])
        raise FileError(
            f"{cell}: {name} gives the name {units[later]!r}, as other cells do on {other.seen_from(cell)}; "
            f"take the {KEY_MARK} out of one of them"
        )
    account = f"A unit is named by {' and '.join(parts)} together, as in {units[0]!r}."
    return ExtendedTable(table, name, (owners, units), locate, account)
