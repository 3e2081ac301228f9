"""A table of ages, as `lifetime` and `predict` read it."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dbn_engine import DBNError, FileError
from networks.internal import lifetime_rules
from virmalab.records.cells import parse_yes_no, plain
from virmalab.records.text_table import TextTable
from virmalab.records.unused import note_unused

_ASSUMED = {
    "event": "every unit is taken to have failed",
    "count": "each row is taken for one unit",
    "entry": "every unit is taken to have been watched from new",
}
_LIKE_SINCE = re.compile(r"since|left|lower|previous|prev|(last )?(seen|ok|good|working)( \w+)?")
_LIKE_UNIT = re.compile(r"(\w+ )?id|(unit|asset|serial|system|machine|engine|vehicle|equipment)( (no|number|name))?")


@dataclass(frozen=True)
class AgeColumns:
    """Where a table holds the ages. Its fields are what a model file stores.

    A register has no ages: they run from its column `installed` to the time `until`, which is in days if `dates`.
    """

    time: str
    event: str | None = None
    entry: str | None = None
    count: str | None = None
    since: str | None = None
    unit: str | None = None
    recurrent: bool = False
    installed: str | None = None
    until: float = 0.0
    dates: bool = False
    date_order: str | None = None

    def __post_init__(self) -> None:
        if not all(isinstance(name, str) for name in self.names):
            raise DBNError(f"the names of columns are text, not {self.names}")
        if not (isinstance(self.until, int | float) and np.isfinite(self.until)):
            raise DBNError(f"the end of a log is a number, not {self.until!r}")

    @property
    def names(self) -> list[str]:
        named = [self.event, self.entry, self.count, self.since, self.unit, self.installed]
        return [self.time, *(name for name in named if name is not None)]

    def read(self, table: TextTable) -> pd.DataFrame:
        """The table row for row, with the arguments of `networks.fit_lifetimes` as its columns."""
        if self.since is None:
            ages = table.times(self.time, has_dates=False)
            since = ages
        else:
            ages, since = table.numbers([self.time, self.since], gaps=[""])
        is_open = np.isnan(ages)
        failed = ~is_open if self.event is None else table.column(self.event, parse_yes_no).to_numpy()
        check_rows(table, ~(is_open & failed), f"{self.time} is empty, though the unit failed")
        check_rows(table, ~(is_open & np.isnan(since)), f"{self.time} and {self.since} are both empty")
        rows = pd.DataFrame({"ages": np.where(is_open, since, ages) if is_open.any() else ages, "failed": failed})
        rows["entry"] = 0 if self.entry is None else table.times(self.entry, has_dates=False)
        rows["count"] = 1 if self.count is None else table.times(self.count, has_dates=False)
        rows["since"] = since
        units = None if self.unit is None else table.names(self.unit)
        for is_sound, problem in lifetime_rules(**rows, owners=None if units is None else units.codes):
            check_rows(table, is_sound, problem)
        return rows if units is None else rows.assign(unit=np.asarray(units))

    def notes(self, table: TextTable) -> list[str]:
        """Warn of the columns that look as if they matter and that no option names, and give the notes."""
        assumed = {option: words for option, words in _ASSUMED.items() if getattr(self, option) is None}
        if self.since is not None and "" in table.coded(self.time)[1] and self.event is None:
            assumed["event"] = f"a unit is taken to have failed unless its {self.time} is empty"
        notes = note_unused(table, self.names, assumed)
        for note in self._unused(table):
            warnings.warn(f"{table.path}: {note}", stacklevel=3)
            notes.append(f"Note: {note}.")
        return notes

    def _unused(self, table: TextTable) -> Iterator[str]:
        titles = list(map(plain, table.header))
        taken = set(map(plain, self.names))
        for name in table.header:
            if plain(name) in taken or titles.count(plain(name)) > 1:
                continue
            words = " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))
            advice = f"If the column {name!r} says otherwise, give"
            if self.since is None and _LIKE_SINCE.fullmatch(words):
                yield f"each failure is taken to have come at exactly its age. {advice} --since {name}"
            if self.unit is None and _LIKE_UNIT.fullmatch(words) and len(table.coded(name)[1]) < len(table.lines):
                yield f"each row is taken for another unit, or one renewed. {advice} --unit {name}"


def check_rows(table: TextTable, is_sound: np.ndarray, problem: str) -> None:
    if not is_sound.all():
        raise FileError(f"{table.path}, line {table.lines[is_sound.argmin()]}: {problem}")
