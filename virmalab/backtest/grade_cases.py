"""The cases of a backtest of grades."""

from functools import partial
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError
from virmalab.backtest.holdout import OF_THE_UNITS, Cases, Holdout
from virmalab.models.follow_up import Outcomes, grade_outcomes, graded_lives, usual_gap
from virmalab.models.grades import read_grades
from virmalab.models.model import Model
from virmalab.models.moments import is_calendar, shown_moment
from virmalab.records.advice import advised
from virmalab.records.cells import parse_yes_no
from virmalab.records.record_layout import RecordKeys
from virmalab.records.record_table import RecordTable
from virmalab.records.selection import SelectedTable, Selection
from virmalab.records.sources import Sources

_OF_MODES = ("modes", "criterion", "switching")
_NOT_OF_A_CHAIN = (*OF_THE_UNITS, *_OF_MODES, "installed", "restarts")
_MOST_ROWS = 5_000_000
"""Each origin has its own copy of its unit's records so far."""


class GradeCases(Cases):
    baseline = "markov chain"

    def __init__(self, data: Sources, holdout: Holdout, options: dict[str, Any], *, has_modes: bool) -> None:
        layout, _, records = advised(lambda **advice: read_grades(data, options | advice))
        self.data, self.layout, self.has_modes = data, layout, has_modes
        self.states, self.time_unit = layout.labels, layout.known_time_unit
        # A fold may lack a grade, so all fits are told the grades that there are.
        self.options: dict[str, Any] = options | {
            "states": layout.states,
            "failed": layout.failed,
            "time_unit": layout.time_unit,
        }
        self.lives = graded_lives(records, layout, exact_grades=options.get("confusion") is None)
        self.cut = np.inf
        self.folds = pd.Series(-1, records["unit"].unique())
        gap = self.gap = usual_gap(self.lives, layout.dates)
        usual = [gap, 3 * gap]
        if holdout.is_by_time:
            self.origins = self._last_before_the_cut(holdout, records["time"])
            usual = [min(ahead, (records["time"].max() - self.cut) // gap * gap or gap) for ahead in usual]
        else:
            self.origins = self._along_the_lives(holdout, records)
        if not len(self.origins):
            raise EvidenceError("no unit has a working grade from which to forecast")
        starts = self.lives.iloc[self.origins]
        self.times = starts["time"].to_numpy()
        shown = [shown_moment(time, True) for time in self.times] if layout.dates else self.times
        fold = self.folds[starts["unit"]].to_numpy().clip(0) + 1
        self.table = pd.DataFrame({"unit": starts["unit"].to_numpy(), "time": shown, "fold": fold})
        self.horizons = holdout.horizons(usual, self.time_unit)

    def _last_before_the_cut(self, holdout: Holdout, times: pd.Series) -> np.ndarray:
        layout, lives = self.layout, self.lives
        self.cut = holdout.cut(times.max(), layout.dates, layout.date_order, self.time_unit)
        first, cut, last = (shown_moment(time, layout.dates) for time in (times.min(), self.cut, times.max()))
        if not times.min() < self.cut < times.max():
            raise EvidenceError(f"the fit would end at {cut}, but the records run from {first} to {last}")
        self.account = [f"Fitted to the records up to {cut}. Each unit is forecast from its last grade by then."]
        if not is_calendar(times, layout):
            self.account.append("Caution: if the times are ages, it is old age that is held out, and not the future.")
        past = np.flatnonzero(lives["time"] <= self.cut)
        latest = past[~lives["unit"].iloc[past].duplicated(keep="last").to_numpy()]
        return latest[lives["state"].to_numpy()[latest] < len(layout.states)]

    def _along_the_lives(self, holdout: Holdout, records: pd.DataFrame) -> np.ndarray:
        """At a stride that is the same for all, since a unit's own number of records tells of its future."""
        lives = self.lives
        is_working = lives["state"] < len(self.layout.states)
        self.folds[:] = holdout.dealt(self.folds.index.isin(lives["unit"][~is_working]))
        sizes = records["unit"].value_counts()
        stride = max(ceil(sizes.max() / holdout.points), ceil((sizes**2).sum() / 2 / holdout.folds / _MOST_ROWS))
        which = "each of its grades" if stride == 1 else f"one in {stride} of its grades"
        self.account = [f"Units are held out, in {holdout.folds} folds. Each is forecast from {which}."]
        return np.flatnonzero(is_working & (lives.groupby("unit").cumcount() % stride == 0))

    def outcomes(self, ahead: float) -> Outcomes:
        is_exact = bool(self.options.get("exact_failures"))
        return grade_outcomes(
            self.lives, self.origins, ahead, self.gap, len(self.layout.states), exact_failures=is_exact
        )

    def fit(self, name: str, fold: int) -> Model:
        kind, options = name, self.options
        if name == self.baseline:
            kind = "gdm"
            options = {key: options[key] for key in options if key not in _NOT_OF_A_CHAIN} | {"sojourn": "geometric"}
        elif name == "gdm" and self.has_modes:
            options = {key: options[key] for key in options if key not in _OF_MODES}
        return Model.fit(Selection(self.data, partial(self._training_rows, fold)), kind, **options)

    def _training_rows(self, fold: int, table: RecordTable) -> SelectedTable:
        keys = RecordKeys(self.layout, table)
        is_held_out = (self.folds[keys.units].to_numpy() + 1 == fold) | (keys.times > self.cut)
        return SelectedTable(table, np.flatnonzero(~is_held_out))

    def forecast(self, model: Model, cases: np.ndarray, ahead: float) -> np.ndarray:
        states = model.forecast(Selection(self.data, partial(self._known_rows, cases)), ahead)
        return states.loc[cases.astype(str)].to_numpy() @ model.degradation.confusion

    def _known_rows(self, cases: np.ndarray, table: RecordTable) -> SelectedTable:
        """Each case becomes a unit, with the records up to its origin."""
        keys = RecordKeys(self.layout, table)
        rows = pd.DataFrame({"unit": keys.units, "time": keys.times, "row": np.arange(len(table))})
        starts = self.lives.iloc[self.origins[cases]]
        origins = pd.DataFrame({"unit": starts["unit"].to_numpy(), "origin": self.times[cases], "case": cases})
        pairs = origins.merge(rows, on="unit")
        is_known = pairs["time"] <= pairs["origin"]
        if self.layout.repair is not None:
            # A repair at the time of the origin comes after a grade that is not marked.
            is_marked = table.column(self.layout.repair, parse_yes_no).to_numpy()[pairs["row"]]
            is_before = pairs["case"].isin(cases[~starts["repair"].to_numpy()])
            is_known &= ~(is_marked & is_before & (pairs["time"] == pairs["origin"]))
        pairs = pairs[is_known]
        return SelectedTable(table, pairs["row"].to_numpy(), {self.layout.unit: pairs["case"].to_numpy()})
