"""Inspection records: grades over time, and the lives that they make up."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import sqrt
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError
from dbn_engine.internal import LONGEST_SOJOURN, UNKNOWN, Label, Labels, suggest
from inference.internal import as_flags, as_frame, as_times, column_of
from networks.duration.ages import as_installations, installations
from networks.steps import STEPS_WANTED, default_step, usual_step
from networks.time_units import as_elapsed, checked_unit, step_length, unit_in_name

NO_GRADE = NO_AGE = -1
_WHAT = "the table of records"
_QUICK_WORK = 1e8
"""The steps of all records times the hidden states, at which an iteration of EM is still quick."""
_MOST_LIVES_SPANNED = _MOST_WHOLE_AGES = 200
_SLACK = 1e-6
"""In steps: what rounding errors can move a time by."""
_CARRIED = "other: "


def carried(name: str) -> str:
    """What a further column is called among the records' own, where it can clash with none."""
    return f"{_CARRIED}{name}"


class Inspections:
    """A long table of grades.

    A model moves each time to its nearest step after the unit's first, and of two records of one life in one step
    the later counts.

    Parameters
    ----------
    records : frame of pandas, polars or Arrow
        A row for each inspection. A missing grade is None or NaN.
    states : list
        From best to worst. The last is the failure.
    unit, time, grade : str
        Its columns, or levels of its index; by default those of these names. Times are numbers, dates, spans of time
        or periods.
    repair : str, optional
        A column that is true where a unit was repaired since its record before.
    step : float or str, optional
        The step of a model fitted to these records: a number, in days for dates, or a span such as "2 weeks". By
        default it is the usual gap for records on a regular grid, and for others short enough not to bias a life.
    time_unit : str, optional
        What the times count, such as "year". By default it is what their type or their column's name shows.
    installed : str, optional
        A column that says when the unit was new, so that its age is known: a date, a year, or a number on the clock of
        the times. It may have gaps. A time after the unit's first record is a rebuilding, which starts a new life.
    exact_failures : bool, default False
        Whether a failure's record has its time, so that the unit worked until that step. By default it was found later.
    exact_first_grades : bool, default False
        Whether the grade at each unit's first record is true, however often the later ones are misread.
    covariates : list or mapping, optional
        Columns of numbers or categories that speed or slow wear, or a mapping from names to such columns. A value holds
        until the unit's next, and its first holds before that too.

    Examples
    --------
    >>> import pandas as pd
    >>> from networks import Inspections
    >>> records = pd.DataFrame({"unit": "a", "time": [0, 1, 2], "grade": ["good", "good", "worn"]})
    >>> inspections = Inspections(records, ["good", "worn", "failed"], time_unit="year")
    """

    def __init__(
        self,
        records: Any,
        states: Sequence[Label],
        *,
        unit: str = "unit",
        time: str = "time",
        grade: str = "grade",
        repair: str | None = None,
        step: Any = None,
        time_unit: str | None = None,
        installed: str | None = None,
        exact_failures: bool = False,
        exact_first_grades: bool = False,
        covariates: Sequence[str] | Mapping[str, str] = (),
    ) -> None:
        self.states = Labels(states).values
        records = as_frame(records, _WHAT)
        owner, units = pd.factorize(column_of(records, unit, _WHAT))
        moments, grades = (column_of(records, name, _WHAT) for name in (time, grade))
        if not len(owner) or owner.min() < 0:
            raise EvidenceError(f"the records need at least one row, and a {unit!r} in every row")
        moments = as_times(moments)
        times, own_unit = as_elapsed(moments)
        if own_unit and checked_unit(time_unit) not in (None, own_unit):
            raise EvidenceError(f"the column {time!r} is counted in {own_unit}s, so its unit cannot be {time_unit!r}")
        self.units = pd.Index(units, name=unit)
        self.time_unit = own_unit or checked_unit(time_unit) or unit_in_name(time)
        self._moments = pd.Series(moments.array, times).groupby(level=0).first() if own_unit else None
        marks = False if repair is None else as_flags(column_of(records, repair, _WHAT), missing=False)
        table = pd.DataFrame({"unit": owner, "time": times, "grade": self._codes(grades), "marked": marks})
        dated = moments.dtype.kind == "M"
        if installed is not None:
            column = column_of(records, installed, _WHAT)
            table["installed"] = as_installations(column, times, owner, self.time_unit, dated)
        listed = [covariates] if isinstance(covariates, str) else covariates
        titles = dict(listed) if isinstance(listed, Mapping) else {name: name for name in listed}
        self.covariates, self.installed = list(map(str, titles)), installed
        for name, title in titles.items():
            table[carried(name)] = column_of(records, title, _WHAT).array
        table = table.sort_values(["unit", "time", "marked"], kind="stable", ignore_index=True)
        self._check_consistent(table)
        self.record_count = len(table)
        self._table = _merged(table, ["unit", "time", "marked"])
        self.first_times = self._table.groupby("unit")["time"].first().to_numpy()
        self.exact_failures, self.exact_first_grades = bool(exact_failures), bool(exact_first_grades)
        self._age_counts: dict[str, int] = {}
        self.has_installations = installed is not None
        if self.has_installations:
            self._table["installed"], self._age_counts = installations(self._table)
            self._table["vintage"] = 1970 + self._table["installed"] / 365.25 if dated else self._table["installed"]
        for name in map(carried, self.covariates):
            if self._table[name].hasnans:
                self._table[name] = self._table.groupby("unit")[name].ffill().groupby(self._table["unit"]).bfill()
        self.usual_step = usual_step(owner, times, dated=dated) if step is None else None
        self.step = self._default_step(dated) if step is None else step_length(step, self.time_unit)

    def _default_step(self, dated: bool) -> float:
        table = self._with_installations()
        failed = len(self.states) - 1
        by_unit = table.groupby("unit")["time"]
        spans = (by_unit.last() - by_unit.first()).astype(float)
        graded = table[table["grade"] != NO_GRADE]
        changes = -graded.groupby("unit")[["time", "grade"]].diff(-1)[graded["grade"] < failed]
        lives_worn = changes["grade"].clip(lower=0).sum() / max(failed, 1)
        # Where few units wore out, the rate so far overstates a life that ends by ageing.
        life = np.clip(changes["time"].sum() / (lives_worn or 1), spans.max() / _MOST_LIVES_SPANNED, 2 * spans.max())
        quick = sqrt(spans.sum() * spans.max() * failed / _QUICK_WORK)
        if len(table) == len(self._table):
            return default_step(table["unit"].to_numpy(), table["time"].to_numpy(), life=life, quick=quick, dated=dated)
        if self._table["unit"].duplicated().any():
            table = self._table
        elif not dated and not (spans % 1).any() and spans.max() <= _MOST_WHOLE_AGES:
            return 1
        step = default_step(table["unit"].to_numpy(), table["time"].to_numpy(), life=life, quick=quick, dated=dated)
        # Frequent records of old units would have every step since their installation worked through.
        while 2 * step <= min(quick, life / STEPS_WANTED):
            step *= 2
        return step

    def _with_installations(self) -> pd.DataFrame:
        """The records, with one more of the best grade wherever a unit was new before its first."""
        table = self._table
        if not self.has_installations:
            return table
        firsts = table[(table["unit"].diff() != 0) & (table["installed"] < table["time"])]
        return pd.concat([firsts.assign(time=firsts["installed"], grade=0), table]).sort_values(
            ["unit", "time"], kind="stable", ignore_index=True
        )

    def as_given(self, times: Any) -> pd.Index:
        """Times of these records as the table had them.

        Parameters
        ----------
        times : array
            As numbers: in days, where the table had dates.

        Returns
        -------
        Index
            Dates, where they were dates.
        """
        return pd.Index(times if self._moments is None else self._moments.loc[np.asarray(times)].array)

    def _steps(self, step: float) -> pd.Series:
        table = self._table
        steps = (table["time"] - table.groupby("unit")["time"].transform("first")) / step
        if steps.max() > LONGEST_SOJOURN:
            raise EvidenceError(
                f"the records of unit {self.units.tolist()[table['unit'][steps.idxmax()]]!r} span {steps.max():,.0f} "
                f"steps of {step:g}, and the limit is {LONGEST_SOJOURN:,}; check its times, or give a longer step"
            )
        return steps

    def _whole_steps(self, steps: pd.Series) -> pd.Series:
        """The nearest. An exact failure counts at the end of its step, which is after that of the record before."""
        nearest = np.floor(steps + 0.5)
        if self.exact_failures:
            owner, has_failed = self._table["unit"], self._table["grade"] == len(self.states) - 1
            ends = np.fmax(np.ceil(steps - _SLACK), nearest.groupby(owner).shift() + 1)
            fails = has_failed & ~has_failed.shift(fill_value=True) & (owner.diff() == 0)
            nearest = nearest.mask(fails, ends).groupby(owner).cummax()
        return nearest.astype(np.int64)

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
            unit = self.units.tolist()[clashes["unit"].iloc[0]]
            time = self.as_given(clashes["time"])[0]
            raise EvidenceError(f"unit {unit!r} has two different grades at time {time}")

    def lives(self, step: float, *, exact_grades: bool, evident_failures: bool) -> Lives:
        """Split the records at each marked repair or rebuilding, and wherever a better grade cannot be a misreading.

        Parameters
        ----------
        step : float
            The length of a step, in the records' unit of time.
        exact_grades : bool
            Whether no grade is ever misread.
        evident_failures : bool
            Whether a failure is never misread.

        Returns
        -------
        Lives
            A `table` of the records by life and step, with counts of the repairs and of what was set aside.
        """
        steps = self._steps(step)
        failed = len(self.states) - 1
        table = self._table.assign(step=self._whole_steps(steps))
        is_first = table["unit"].diff() != 0
        installed = table.get("installed", pd.Series(np.nan, table.index))
        is_rebuilt = ~is_first & installed.notna() & (installed != installed.shift())
        table["marked"] &= ~is_rebuilt & (installed != table["time"])
        table["installed"] = installed.where((is_first | is_rebuilt) & ~table["marked"])
        is_opening = is_first | is_rebuilt | table["marked"]
        before = table["grade"].where(table["grade"] != NO_GRADE).groupby(is_opening.cumsum()).ffill()
        before = before.shift().where(~is_opening)
        is_better = (table["grade"] != NO_GRADE) & (table["grade"] < before)
        found = is_better & (exact_grades | (evident_failures & (before == failed)))
        begins = is_opening | found
        lives = _merged(table.assign(life=begins.cumsum() - 1, repaired=table["marked"] | found), ["life", "step"])
        counts = {
            "marked repairs": int(table["marked"].sum()),
            "repairs found": int(found.sum()),
            "better grades taken as misread": int((is_better & ~found).sum()),
            "rows moved to a step": int((np.abs(steps - table["step"]) > _SLACK).sum()),
            "rows sharing a step": self.record_count - len(lives),
            "rows with no grade": int((lives["grade"] == NO_GRADE).sum()),
        }
        if self.has_installations:
            counts |= self._age_counts | {"rebuildings": int(is_rebuilt.sum())}
        lives["installed"] = lives.groupby("life")["installed"].transform("first")
        return Lives(self._with_ages(_from_first_news(lives), step), counts, evident_failures)

    def _with_ages(self, lives: pd.DataFrame, step: float) -> pd.DataFrame:
        """An age is rounded once, at the first record, and then keeps pace with the steps."""
        firsts = lives.groupby("life")[["time", "step"]].transform("first")
        ages = (firsts["time"] - lives["installed"]) / step
        is_exact = self.exact_failures & (lives.groupby("life")["grade"].transform("first") == len(self.states) - 1)
        ages = np.rint(ages).mask(is_exact, np.ceil(ages - _SLACK)) + lives["step"] - firsts["step"]
        if ages.max() > LONGEST_SOJOURN:
            raise EvidenceError(
                f"unit {self.units.tolist()[lives['unit'][ages.idxmax()]]!r} is {ages.max():,.0f} steps of {step:g} "
                f"old, and the limit is {LONGEST_SOJOURN:,}; check when it was installed, or give a longer step"
            )
        return lives.assign(age=ages.fillna(NO_AGE).astype(np.int64))


@dataclass(frozen=True)
class Lives:
    """`table` has a row a record: unit, life, time, step, grade, and whether a life begins there by repair.

    In a life that began when the unit was `installed` it has the `age` in steps, and in any other `NO_AGE`. Each of
    the covariates is there under its `carried` name, and `vintage` is the installation in any life, in years if dated.
    """

    table: pd.DataFrame
    counts: dict[str, int]
    evident_failures: bool

    @property
    def misreadings(self) -> int:
        """Better grades that were not taken for repairs."""
        return self.counts["better grades taken as misread"]

    @property
    def current(self) -> pd.DataFrame:
        """The rows of each unit's last life."""
        return self.table[self.table["life"] == self.table.groupby("unit")["life"].transform("last")]


def _merged(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """One row for each key, with the last grade, time and further values that are given, and any repair."""
    groups = table.assign(grade=table["grade"].where(table["grade"] != NO_GRADE)).groupby(keys, as_index=False)
    names = table.columns.difference(keys)
    merged = groups.agg({name: "last" if name == "grade" or name.startswith(_CARRIED) else "max" for name in names})
    return merged.assign(grade=merged["grade"].fillna(NO_GRADE).astype(np.int64))


def _from_first_news(lives: pd.DataFrame) -> pd.DataFrame:
    """Each life from its repair or its first grade; a life with neither keeps its last row."""
    has_begun = ((lives["grade"] != NO_GRADE) | lives["repaired"]).groupby(lives["life"]).cummax()
    return lives[has_begun | (lives["life"].diff(-1) != 0)]
