"""A fitted model beside its records, as the curves that its page shows."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil

import numpy as np
import pandas as pd

from networks import DurationModel
from networks.internal import NO_GRADE
from virmalab.models.follow_up import UNKNOWN, grade_outcomes, graded_lives, usual_gap
from virmalab.models.grades_ahead import states_ahead
from virmalab.models.turnbull import survival_curve
from virmalab.records.grade_format import GradeFormat
from virmalab.reports.page import thinned

_MOST_LIVES, _MOST_TIMES = 2000, 10
_FEW_AT_RISK = 10


@dataclass(frozen=True, eq=False)
class SurvivalCheck:
    """The share that lasts longer, by the model and by the records. Those reach as far as `end`, from `start`."""

    name: str
    fitted: pd.Series
    recorded: pd.Series
    count: int
    ended: int
    start: float
    end: float
    is_exact: bool

    @property
    def gap(self) -> float:
        """The largest distance between the two, where the records' curve falls."""
        fitted = np.interp(self.recorded.index, self.fitted.index, self.fitted)
        return float(np.abs(fitted - self.recorded.to_numpy()).max(initial=0))


def _fitted_survival(model: DurationModel, state: int) -> pd.Series:
    weights = getattr(model, "weights", np.ones(1))
    pmf = weights @ model.stay_chances()[:, state]
    return pd.Series((1 - pmf.cumsum()).clip(0), np.arange(len(pmf)) * model.step)


def sojourn_checks(model: DurationModel, layout: GradeFormat, records: pd.DataFrame) -> Iterator[SurvivalCheck]:
    """Of the sojourns whose beginning was seen. One lasts from the least to the most steps that its records allow."""
    rows = model.lives(layout.inspections(records)).table
    rows = rows[rows["grade"] != NO_GRADE]
    runs = rows.assign(grade=rows.groupby("life")["grade"].cummax()).groupby(["life", "grade"], as_index=False)
    runs = runs.agg(first=("step", "min"), last=("step", "max"), repaired=("repaired", "first"))
    lives = runs.groupby("life")
    is_fresh = ~runs["life"].duplicated() & (runs["repaired"] | ((runs["grade"] == 0) & (model.new_share >= 0.5)))
    earliest = (lives["last"].shift() + 1).mask(is_fresh, runs["first"])
    runs["after"] = runs["last"] - runs["first"]
    runs["by"] = (lives["first"].shift(-1) - earliest).fillna(np.inf)
    for state, name in enumerate(model.states[:-1]):
        own = runs[earliest.notna() & (runs["grade"] == state)]
        after, by = own["after"].to_numpy(dtype=float), own["by"].to_numpy(dtype=float)
        ended = np.isfinite(by)
        curve = pd.Series(dtype=float)
        if len(own):
            curve = survival_curve(after, by, np.zeros(len(own)), np.ones(len(own)))
        end = np.where(ended, by, after).max(initial=0) * model.step
        is_exact = bool((by - after == 1)[ended].all())
        recorded = curve.set_axis(curve.index * model.step)
        yield SurvivalCheck(
            str(name), _fitted_survival(model, state), recorded, len(own), ended.sum(), 0, end, is_exact
        )


def life_check(model: DurationModel, spells: pd.DataFrame) -> SurvivalCheck:
    """Records that begin late tell nothing of earlier ages, so their curve sets out from the model's.

    It begins where enough units are watched, since one failure among the first few would pull it down for good.
    """
    entries = spells.groupby("unit").first().groupby("entry")["count"].sum().cumsum()
    start = entries.index[np.argmax(entries >= min(_FEW_AT_RISK, entries.iloc[-1] / 2))]
    own = spells[spells["ages"] >= start]
    by = np.where(own["failed"], own["ages"], np.inf)
    after, entry = (np.maximum(own[name].to_numpy(dtype=float), start) for name in ("since", "entry"))
    fitted = _fitted_survival(model, 0)
    curve = survival_curve(after, by, entry, own["count"].to_numpy(dtype=float))
    recorded = curve * np.interp(start, fitted.index, fitted)
    ended = int(spells["count"][spells["failed"]].sum())
    is_exact = bool((own["since"] == own["ages"]).all())
    return SurvivalCheck("working", fitted, recorded, int(entries.iloc[-1]), ended, start, own["ages"].max(), is_exact)


def grade_shares(model: DurationModel, layout: GradeFormat, records: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The observed and the expected share of each grade, by the time since a life's first grade, given that alone."""
    is_exact = np.array_equal(model.confusion, np.eye(len(model.states)))
    lives = graded_lives(records, layout, exact_grades=is_exact)
    failed = len(layout.states)
    origins = np.flatnonzero(~lives["life"].duplicated() & (lives["state"] < failed))
    if not len(origins):
        return pd.DataFrame(), pd.DataFrame()
    origins = origins[thinned(len(origins), _MOST_LIVES)]
    firsts = lives.iloc[origins]
    is_repaired = firsts["repair"] | lives["unit"].duplicated().iloc[origins]
    firsts = firsts.assign(unit=firsts["life"], repair=is_repaired)[records.columns]
    gap = usual_gap(lives, layout.dates)
    spans = lives.groupby("life")["time"].last() - lives.groupby("life")["time"].first()
    reach = int(spans.quantile(0.95) / gap + 1e-9)
    exact_failures = bool(getattr(layout, "exact_failures", False))
    observed, expected = {}, {}
    for ahead in gap * np.arange(0, reach + 1, max(1, ceil(reach / _MOST_TIMES))):
        outcomes = grade_outcomes(lives, origins, ahead, gap, failed, exact_failures=exact_failures)
        is_known = outcomes.state != UNKNOWN
        if is_known.sum() <= min(_FEW_AT_RISK, len(origins) // 4):
            continue
        weights = outcomes.weight[is_known] / outcomes.weight.sum()
        states = states_ahead(model, layout, firsts[is_known], np.full(len(weights), ahead / model.step))
        observed[ahead] = np.bincount(outcomes.state[is_known], weights, failed + 1)
        expected[ahead] = weights @ states @ model.confusion
    return pd.DataFrame(observed, list(layout.labels)).T, pd.DataFrame(expected, list(layout.labels)).T
