"""A fitted model beside its records, as the curves that its page shows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from math import ceil
from typing import Any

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
_FEW_AT_RISK, _FEWEST_IN_GROUP = 10, 20
_POINTS = 400
_LIKELY = 0.9

Lasting = Callable[[Any], np.ndarray]
"""For each spell, the probability of outlasting a time: one for all, or one for each."""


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
    """Of the sojourns whose beginning is known. One lasts from the least to the most steps that its records allow."""
    rows = model.lives(layout.inspections(records)).table
    rows = rows[rows["grade"] != NO_GRADE]
    rows = rows.assign(grade=rows.groupby("life")["grade"].cummax(), log_speed=0.0)
    if model.speeds is not None and len(rows):
        logs = model.speeds.at_rows(rows)
        rows["log_speed"] = logs[np.arange(len(rows)), rows["grade"].clip(upper=logs.shape[1] - 1)]
    runs = rows.groupby(["life", "grade"], as_index=False).agg(
        first=("step", "min"),
        last=("step", "max"),
        repaired=("repaired", "first"),
        age=("age", "first"),
        log_speed=("log_speed", "mean"),
    )
    lives = runs.groupby("life")
    runs["entry"] = _entries(model, runs)
    earliest = (lives["last"].shift() + 1).fillna(runs["first"] - runs["entry"])
    runs["after"] = runs["last"] - runs["first"] + runs["entry"]
    runs["by"] = (lives["first"].shift(-1) - earliest).fillna(np.inf)
    for state, name in enumerate(model.states[:-1]):
        own = runs[earliest.notna() & (runs["grade"] == state)]
        own = own[(own["after"] > own["entry"]) | np.isfinite(own["by"]) | (own["entry"] == 0)]
        spells = (own[["entry", "after", "by"]] * float(model.step)).assign(count=1, unit=own["life"])
        are_alike = model.speeds is None and not (state == 0 and model.relapse_share)
        lasting = None if are_alike else _sojourn_survival(model, state, own)
        is_exact = bool((own["by"] - own["after"] == 1)[np.isfinite(own["by"])].all())
        yield _checked(str(name), spells, _fitted_survival(model, state), lasting, model.step, is_exact)


def _entries(model: DurationModel, runs: pd.DataFrame) -> pd.Series:
    """The steps that each sojourn is known to have lasted at its first record; NaN if its beginning is not known.

    A unit that is met in the best grade has been there all its life, unless it is so old that a repair is likely.
    """
    is_first = ~runs["life"].duplicated()
    is_best, has_age = runs["grade"] == 0, runs["age"] >= 0
    lasted = _sojourn_survival(model, 0, runs.assign(repaired=False))(runs["age"].clip(0).to_numpy() * model.step)
    untouched, touched = model.untouched_share * lasted, (1 - model.untouched_share) * model.entry[0, 0]
    is_aged = is_first & is_best & has_age & ((lasted >= _LIKELY) | (untouched >= _LIKELY * (untouched + touched)))
    is_seen = ~is_first | runs["repaired"] | (is_best & ~has_age & (model.new_share >= 0.5))
    return pd.Series(np.select([is_aged, is_seen], [runs["age"], 0], np.nan), runs.index)


def _sojourn_survival(model: DurationModel, state: int, runs: pd.DataFrame) -> Lasting:
    holds = 1 - model.relapse_share * (runs["repaired"].to_numpy() & (state == 0))
    speeds = np.exp(runs["log_speed"].to_numpy())
    usual = _fitted_survival(model, state)
    modes: Any = list(zip(getattr(model, "weights", [1]), model.stays, strict=True))

    def lasting(time: Any) -> np.ndarray:
        if model.speeds is None:
            shares = np.interp(time, usual.index, usual)
        else:
            shares = sum(weight * own[state].survival(time / model.step * speeds) for weight, own in modes)
        return shares * np.where(time > 0, holds, 1)

    return lasting


def life_check(model: DurationModel, spells: pd.DataFrame, speeds: np.ndarray | None) -> SurvivalCheck:
    """`speeds` are those of the spells, if the model has covariates."""
    law: Any = model.stays[0][0]
    lasting = None if speeds is None else lambda age: law.survival(age / model.step * speeds)
    is_exact = bool((spells["since"] == spells["ages"]).all())
    spells = spells.assign(after=spells["since"], by=spells["ages"].where(spells["failed"], np.inf))
    return _checked("working", spells, _fitted_survival(model, 0), lasting, None, is_exact)


def _checked(
    name: str, spells: pd.DataFrame, fitted: pd.Series, lasting: Lasting | None, step: float | None, is_exact: bool
) -> SurvivalCheck:
    """Records that begin late tell nothing of earlier ages, so their curve sets out from the model's.

    It begins where enough units are watched, since one failure among the first few would pull it down for good.
    """
    if spells.empty:
        return SurvivalCheck(name, fitted, pd.Series(dtype=float), 0, 0, 0, 0, is_exact)
    entries = spells.groupby("unit").first().groupby("entry")["count"].sum().cumsum()
    start = entries.index[np.argmax(entries >= min(_FEW_AT_RISK, entries.iloc[-1] / 2))]
    entry, after, by, count = spells[["entry", "after", "by", "count"]].to_numpy(dtype=float).T
    ends = np.where(np.isfinite(by), by, after)
    if lasting is not None and ends.max() > 0:
        times = np.append(np.linspace(0, ends.max(), _POINTS), start)
        times = np.unique(times if step is None else np.round(times / step) * step)
        fitted = _expected_survival(times, lasting, np.maximum(entry, start), after, by, count)
    own = (ends > start) | (after == start)
    curve = survival_curve(np.maximum(after, start)[own], by[own], np.maximum(entry, start)[own], count[own])
    recorded = curve * np.interp(start, fitted.index, fitted)
    ended = int(count[np.isfinite(by)].sum())
    return SurvivalCheck(name, fitted, recorded, int(entries.iloc[-1]), ended, start, ends.max(), is_exact)


def _expected_survival(
    times: np.ndarray, lasting: Lasting, entry: np.ndarray, after: np.ndarray, by: np.ndarray, count: np.ndarray
) -> pd.Series:
    """The curve that these very spells would give if the model were true: from the mean hazard of those at risk.

    One that ended within an interval is at risk with the probability that it still lasted. Where none is watched,
    all stand in as far as they would have lasted.
    """
    is_ended = np.isfinite(by)
    at_after, at_by = lasting(after), lasting(np.where(is_ended, by, after))
    ratios, now = [1.0], lasting(times[0])
    for time, following in pairwise(times):
        later = lasting(following)
        still = np.divide(now - at_by, at_after - at_by, out=np.zeros(len(by)), where=at_after > at_by).clip(0, 1)
        weights = count * (entry <= time) * np.where(time < after, 1, still * (time < by))
        if not weights.any():
            weights = count * now
        goes_on = np.divide(later, now, out=np.zeros(len(by)), where=now > 0)
        ratios.append(weights @ goes_on / (weights.sum() or 1))
        now = later
    return pd.Series(np.cumprod(ratios), times)


def first_grades(model: DurationModel, layout: GradeFormat, records: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The observed and the expected share of each working grade at a unit's first record, by its age then.

    They are shares of the working units, since those that failed before the records began are often left out.
    """
    if "installed" not in records:
        return pd.DataFrame(), pd.DataFrame()
    firsts = records[records["grade"].notna()].sort_values(["time", "repair"]).drop_duplicates("unit")
    firsts = firsts[
        (firsts["installed"] <= firsts["time"]) & ~firsts["repair"] & firsts["grade"].isin(layout.labels[:-1])
    ]
    if (groups := min(_MOST_TIMES, len(firsts) // _FEWEST_IN_GROUP)) < 2:
        return pd.DataFrame(), pd.DataFrame()
    firsts = firsts.iloc[thinned(len(firsts), _MOST_LIVES)]
    ages = (firsts["time"] - firsts["installed"]).reset_index(drop=True)
    blank = firsts.assign(grade=firsts["grade"].mask(firsts["grade"].notna()))
    readings = (model.probabilities(layout.inspections(blank), at="last").to_numpy() @ model.confusion)[:, :-1]
    names = list(layout.labels[:-1])
    expected = pd.DataFrame(readings, columns=names)
    observed = pd.DataFrame(firsts["grade"].to_numpy()[:, None] == np.array(names), columns=names)
    typical = ages.groupby(np.ceil(groups * ages.rank(pct=True))).transform("mean")
    return observed.groupby(typical).mean(), expected.div(expected.sum(axis=1), axis=0).groupby(typical).mean()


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
    if "installed" in lives:  # A rebuilt unit is new, and has an age.
        is_rebuilt = (lives["installed"] > lives.groupby("unit")["time"].shift()) & (
            lives["installed"] <= lives["time"]
        )
        is_repaired &= ~is_rebuilt.iloc[origins]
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
