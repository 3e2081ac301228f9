"""Inspection records: grades over time, and the lives that they make up."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError
from dbn_engine.errors import suggest
from dbn_engine.labels import UNKNOWN, Label, Labels
from dbn_engine.laws.durations import LONGEST_STAY
from inference.evidence.timeline import usual_gap

NO_GRADE = -1


class Inspections:
    """A long table of grades. `states` go from best to worst, and the last is the failure.

    A missing grade is None or NaN. Times are numbers. A model moves each to its nearest step after the unit's
    first, and of two records of one life in one step the later counts. `step` is the step of a model fitted to
    these records: by default the commonest gap. The column `repair`, if any, is true where a unit was repaired
    since its record before.
    """

    def __init__(
        self,
        records: pd.DataFrame,
        states: Sequence[Label],
        *,
        unit: str = "unit",
        time: str = "time",
        grade: str = "grade",
        repair: str | None = None,
        step: float | None = None,
    ) -> None:
        self.states = Labels(states).values
        _check_columns(records, unit, time, [grade] if repair is None else [grade, repair])
        owner, units = pd.factorize(records[unit])
        self.units, times = pd.Index(units, name=unit), records[time].to_numpy()
        self.step = np.asarray(usual_gap(owner, times) or 1).item() if step is None else step
        if not 0 < self.step < np.inf:
            raise EvidenceError(f"the step must be a positive number, not {step!r}")
        marks = False if repair is None else _as_marks(records[repair])
        table = pd.DataFrame({"unit": owner, "time": times, "grade": self._codes(records[grade]), "marked": marks})
        table = table.sort_values(["unit", "time", "marked"], kind="stable", ignore_index=True)
        self._check_consistent(table)
        self.record_count, self._table = len(table), _merged(table, ["unit", "time", "marked"])

    def _steps(self, step: float) -> pd.Series:
        table = self._table
        steps = (table["time"] - table.groupby("unit")["time"].transform("first")) / step
        if steps.max() > LONGEST_STAY:
            raise EvidenceError(
                f"the records of unit {self.units.tolist()[table['unit'][steps.idxmax()]]!r} span {steps.max():,.0f} "
                f"steps of {step:g}, and the limit is {LONGEST_STAY:,}; check its times, or give a longer step"
            )
        return steps

    def _codes(self, grades: pd.Series) -> np.ndarray:
        places, seen = pd.factorize(grades)
        codes = Labels(self.states).encode(np.asarray(seen, dtype=object))
        if (codes == UNKNOWN).any():
            wrong = seen.tolist()[codes.argmin()]
            raise EvidenceError(f"the grade {wrong!r} is not among the states; {suggest(wrong, self.states)}")
        return np.append(codes, NO_GRADE)[places]

    def _check_consistent(self, table: pd.DataFrame) -> None:
        graded = table[table["grade"] != NO_GRADE].drop_duplicates(["unit", "time", "marked", "grade"])
        if len(clashes := graded[graded.duplicated(["unit", "time", "marked"])]):
            unit, time = self.units.tolist()[clashes["unit"].iloc[0]], clashes["time"].iloc[0]
            raise EvidenceError(f"unit {unit!r} has two different grades at time {time}")

    def lives(self, step: float, *, exact_grades: bool, evident_failures: bool) -> Lives:
        """Split at each marked repair, and wherever a better grade cannot be a misreading."""
        steps, failed = self._steps(step), len(self.states) - 1
        table = self._table.assign(step=np.floor(steps + 0.5).astype(np.int64))
        is_first = table["unit"].diff() != 0
        before = table["grade"].where(table["grade"] != NO_GRADE).groupby((is_first | table["marked"]).cumsum()).ffill()
        before = before.shift().where(~(is_first | table["marked"]))
        is_better = (table["grade"] != NO_GRADE) & (table["grade"] < before)
        found = is_better & (exact_grades | (evident_failures & (before == failed)))
        begins = is_first | table["marked"] | found
        lives = _merged(table.assign(life=begins.cumsum() - 1, repaired=table["marked"] | found), ["life", "step"])
        return Lives(
            table=_from_first_news(lives),
            marked_repairs=int(table["marked"].sum()),
            found_repairs=int(found.sum()),
            misreadings=int((is_better & ~found).sum()),
            moved=int((np.abs(steps - table["step"]) > 1e-6).sum()),
            superseded=self.record_count - len(lives),
            ungraded=int((lives["grade"] == NO_GRADE).sum()),
            evident_failures=evident_failures,
        )


@dataclass(frozen=True)
class Lives:
    """`table` has a row a record: unit, life, time, step, grade, and whether a life begins there by repair."""

    table: pd.DataFrame
    marked_repairs: int
    found_repairs: int
    misreadings: int
    """Better grades that were not taken for repairs."""
    moved: int
    superseded: int
    ungraded: int
    evident_failures: bool

    @property
    def current(self) -> pd.DataFrame:
        """The rows of each unit's last life."""
        return self.table[self.table["life"] == self.table.groupby("unit")["life"].transform("last")]


def _check_columns(records: pd.DataFrame, unit: str, time: str, others: list[str]) -> None:
    for name in (unit, time, *others):
        if name not in records.columns:
            raise EvidenceError(f"the records have no column {name!r}; {suggest(name, records.columns)}")
    if records.empty or records[unit].isna().any():
        raise EvidenceError(f"the records need at least one row, and a {unit!r} in every row")
    if records[time].dtype.kind not in "iuf" or records[time].isna().any() or np.isinf(records[time]).any():
        raise EvidenceError(f"the column {time!r} must hold a number in every row")


def _as_marks(column: pd.Series) -> np.ndarray:
    if not column.dropna().isin([0, 1]).all():
        raise EvidenceError(f"the column {column.name!r} must hold true, false, 1, 0 or nothing")
    return column.isin([1]).to_numpy()


def _merged(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """One row for each key, with the last grade and time, and any repair."""
    groups = table.assign(grade=table["grade"].where(table["grade"] != NO_GRADE)).groupby(keys, as_index=False)
    merged = groups.agg({name: "last" if name == "grade" else "max" for name in table.columns.difference(keys)})
    return merged.assign(grade=merged["grade"].fillna(NO_GRADE).astype(np.int64))


def _from_first_news(lives: pd.DataFrame) -> pd.DataFrame:
    """Each life from its repair or its first grade; a life with neither keeps its last row."""
    has_begun = ((lives["grade"] != NO_GRADE) | lives["repaired"]).groupby(lives["life"]).cummax()
    return lives[has_begun | (lives["life"].diff(-1) != 0)]
