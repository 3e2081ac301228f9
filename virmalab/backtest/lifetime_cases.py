"""The cases of a backtest of lifetimes."""

from functools import partial
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import DBNError, EvidenceError
from networks.internal import DAYS, in_words, round_steps
from virmalab.backtest.holdout import OF_THE_UNITS, Cases, Holdout
from virmalab.models.age_table import AgeColumns
from virmalab.models.family import check_options
from virmalab.models.follow_up import Outcomes, life_outcomes
from virmalab.models.lifetimes import AGES
from virmalab.models.model import Model
from virmalab.models.moments import shown_moment
from virmalab.models.register import EventLog
from virmalab.models.spells import read_spells
from virmalab.models.turnbull import survival_curve
from virmalab.records.selection import SelectedTable, Selection
from virmalab.records.sources import Sources, listed
from virmalab.records.text_table import open_table

LIFETIME = "lifetime"
_COLUMNS = {"time": "ages", "event": "failed", "entry": "entry", "since": "since", "count": "count"}
"""By the option of a fit that names it, the column of the spells."""
_OF_THE_TABLES = ("log", "log_from", "log_until", "first_failure", "installed", "date_order", "total")
_MOST_CASES, _MOST_UNITS = 300_000, 2_000_000


class LifetimeCases(Cases):
    baseline = "constant hazard"
    states = ("working", "failed")

    def __init__(self, data: Sources, holdout: Holdout, options: dict[str, Any]) -> None:
        self.data, *others = listed(data)
        if others:
            raise DBNError("a lifetime model takes one table")
        check_options(options, signature(Model.fit_lifetimes).parameters, LIFETIME)
        self.options = options
        # Only the columns and the unit of time are taken from this fit, which also finds any fault in the tables.
        whole = Model.fit_lifetimes(self.data, **self._options_of(self.baseline))
        self.columns, self.time_unit = AgeColumns(**whole.options[AGES]), whole.layout.time_unit
        self.log = None
        if options.get("log") is not None:
            period = options.get("log_from"), options.get("log_until")
            self.log = EventLog(options["log"], *period, options.get("first_failure", False))
        self.spells = _one_unit_each(read_spells(self.data, self.columns, self.log, self.time_unit))
        self.account = []
        self.ends = self._ends(holdout.seed)
        self.last_spells = _last_of_each_watch(self.spells)
        self.cut: float | None = None
        self.names = self._names()
        places, self.ages = self._at_the_cut(holdout) if holdout.is_by_time else self._along_the_lives(holdout)
        self.starts = self.spells.iloc[places]
        self.followed, self.has_failed = self._followed(places, self.ages)
        names = self.names[self.starts["row"]] if self.columns.unit else self.starts["unit"].to_numpy() + 1
        self.table = pd.DataFrame({"unit": names, "time": self.ages, "fold": self.starts["fold"].to_numpy()})

    def _names(self) -> np.ndarray:
        unit = self.columns.unit
        return np.array([]) if unit is None else np.asarray(open_table(self.data, [unit], unit).names(unit))

    def _ends(self, seed: int) -> np.ndarray:
        """A failure that is only known to lie in an interval gets an age in it, drawn from Turnbull's estimate."""
        since, ages, entry = (self.spells[name].to_numpy(dtype=float) for name in ("since", "ages", "entry"))
        if not (is_vague := since < ages).any():
            return ages
        self.account.append(
            f"Caution: {is_vague.sum():,} failures are known only within an interval. To be judged, each gets an age "
            "in it, drawn from Turnbull's estimate, so the scores are rough at horizons shorter than the intervals."
        )
        curve = survival_curve(since, np.where(self.spells["failed"], ages, np.inf), entry, np.ones(len(ages)))
        times, shares = np.append(entry.min(), curve.index), np.append(0, 1 - curve)
        low, high = np.interp([since, ages], times, shares)
        drawn = np.interp(np.random.default_rng(seed).uniform(low, np.maximum(low, high)), shares, times)
        return np.where(is_vague, drawn.clip(np.nextafter(since, np.inf), ages), ages)

    def _followed(self, places: np.ndarray, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From these ages in these spells: for how long each unit was watched on, and whether to a failure."""
        last = self.last_spells[places]
        return self.ends[last] - ages, self.spells["failed"].to_numpy()[last]

    def _at_the_cut(self, holdout: Holdout) -> tuple[np.ndarray, np.ndarray]:
        columns = self.columns
        if columns.installed is None:
            raise DBNError("ages have no calendar, so --last and --as-of need --installed; give it, or leave them out")
        new = columns.installations(open_table(self.data, [columns.installed]))[self.spells["row"]]
        until = columns.until
        if until is None:
            until = round((new + self.spells["ages"].to_numpy() * self._scale).max(), 6)
        self.cut = holdout.cut(until, columns.dates, columns.date_order, self.time_unit, self._scale)
        cut, end = (shown_moment(time, columns.dates) for time in (self.cut, until))
        ages = columns.as_ages(self.cut - new, self.time_unit)
        is_watched = (self.spells["entry"].to_numpy() <= ages) & (ages < self.ends)
        whole, start = ("records", "their start") if self.log is None else ("log", "--log-from")
        if self.cut >= until or not is_watched.any():
            raise EvidenceError(f"the fit would end at {cut}, which must lie between {start} and the end, {end}")
        self.spells = self.spells.assign(fold=1, at_cut=ages)
        self.account.insert(0, f"Fitted to the {whole} up to {cut}, from when each unit then in service is forecast.")
        places, ages = np.flatnonzero(is_watched), ages[is_watched]
        usual = _judged_span(round((until - self.cut) / self._scale, 9), *self._followed(places, ages))
        self.horizons = holdout.horizons([usual], self.time_unit)
        return places, ages

    @property
    def _scale(self) -> float:
        """The register's clock counts days where it has dates."""
        return DAYS[self.time_unit or "day"] if self.columns.dates else 1

    def _along_the_lives(self, holdout: Holdout) -> tuple[np.ndarray, np.ndarray]:
        """The origins lie at even gaps from when a unit's watch began."""
        units = self.spells.groupby("unit")
        self.spells["fold"] = holdout.dealt(units["failed"].any().to_numpy())[units.ngroup()] + 1
        first = units["entry"].transform("min").to_numpy()
        watched = units["ages"].max() - units["entry"].min()
        usual = next(round_steps(watched[watched > 0].quantile(0.9) / 4))
        self.horizons = holdout.horizons([usual], self.time_unit)
        gap = max(self.horizons[0], watched.max() / holdout.points, watched.sum() / _MOST_CASES)
        low = np.ceil((self.spells["entry"].to_numpy() - first) / gap).astype(int)
        counts = np.maximum(np.ceil(np.round((self.ends - first) / gap, 9)).astype(int) - low, 0)
        places = np.repeat(np.arange(len(counts)), counts)
        turns = low[places] + np.arange(len(places)) - (np.cumsum(counts) - counts)[places]
        every = in_words(gap, self.time_unit)
        self.account.insert(0, f"Units are held out, in {holdout.folds} folds. Each is forecast every {every}.")
        return places, first[places] + turns * gap

    def outcomes(self, ahead: float) -> Outcomes:
        return life_outcomes(self.followed, self.has_failed, ahead)

    def _options_of(self, name: str) -> dict[str, Any]:
        if name == self.baseline:
            return {key: value for key, value in self.options.items() if key not in OF_THE_UNITS} | {
                "law": "exponential"
            }
        return self.options | ({"law": law} if (law := name.partition(":")[2]) else {})

    def fit(self, name: str, fold: int) -> Model:
        options = self._options_of(name)
        if self.cut is not None and self.log is not None:
            options["log_until"] = shown_moment(self.cut, True) if self.columns.dates else self.cut
            return Model.fit_lifetimes(self.data, **options)
        kept = self.spells[self.spells["fold"] != fold] if self.cut is None else self._before_the_cut()
        if not self.columns.recurrent:
            kept = kept.groupby(["row", "entry", "since", "ages", "failed"], as_index=False)["count"].sum()
        options = {key: value for key, value in options.items() if key not in _OF_THE_TABLES}
        options |= {option: _own(column) for option, column in _COLUMNS.items()} | {"time_unit": self.time_unit}
        return Model.fit_lifetimes(self._as_ages(kept, {}), **options)

    def _before_the_cut(self) -> pd.DataFrame:
        spells = self.spells
        failed = spells["failed"] & (self.ends <= spells["at_cut"])
        ages = np.minimum(spells["ages"], spells["at_cut"])
        spells = spells.assign(failed=failed, ages=ages, since=spells["since"].where(failed, ages))
        return spells[failed | (spells["entry"] < ages)]

    def forecast(self, model: Model, cases: np.ndarray, ahead: float) -> np.ndarray:
        """Each case becomes a unit that still runs at the age of its origin."""
        starts, ages = self.starts.iloc[cases], self.ages[cases]
        if self.cut is None or self.log is None:
            names = {self.columns.unit: cases} if self.columns.unit else {}
            table = self._as_ages(starts.assign(entry=0, since=ages, ages=ages, failed=False), names)
        else:
            table = Selection(self.data, partial(SelectedTable, rows=starts["row"].to_numpy()))
        return model.forecast(table, ahead).to_numpy()

    def _as_ages(self, spells: pd.DataFrame, changes: dict[str, Any]) -> Selection:
        """However the user's tables gave them, the spells become further columns of their own rows."""
        added = {_own(column): spells[column].to_numpy(dtype=float) for column in _COLUMNS.values()}
        added[_own("failed")] = spells["failed"].to_numpy(dtype=int)
        select = partial(SelectedTable, rows=spells["row"].to_numpy(), changes=added | changes)
        return Selection(self.data, select, list(added))


def _own(column: str) -> str:
    return f"backtest's {column}"


def _last_of_each_watch(spells: pd.DataFrame) -> np.ndarray:
    """For each spell, the place of the one that ends in its unit's next failure, or where the watch breaks off."""
    following = spells[["unit", "entry"]].shift(-1)
    goes_on = ~spells["failed"] & (following["unit"] == spells["unit"]) & (following["entry"] <= spells["ages"])
    lasts = np.flatnonzero(~goes_on)
    return lasts[np.searchsorted(lasts, np.arange(len(spells)))]


def _judged_span(held_out: float, followed: np.ndarray, has_failed: np.ndarray) -> float:
    """Where units were last seen at different times, the few seen at the very end cannot stand for all."""
    if has_failed.all() or round((usual := np.median(followed[~has_failed])) / held_out, 9) >= 1:
        return held_out
    return next(round_steps(usual))


def _one_unit_each(spells: pd.DataFrame) -> pd.DataFrame:
    """The units of a group are dealt to the folds one by one."""
    if (spells["count"] == 1).all():
        return spells.reset_index(drop=True)
    if spells["count"].sum() > _MOST_UNITS:
        raise EvidenceError(f"the counts add up to more than the {_MOST_UNITS:,} units that a backtest can take")
    single = spells.loc[spells.index.repeat(spells["count"].astype(int))].reset_index(drop=True)
    return single.assign(unit=single.index, count=1)
