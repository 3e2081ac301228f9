"""What became of units some time after an origin, as far as the records tell.

A case is a unit at an origin. Those whose outcome is known are weighted by the inverse of the probability of that,
so that they stand for the censored ones too. Without it, failures would count too much: one is known however soon
the records end.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from networks.internal import round_steps, usual_step
from virmalab.models.turnbull import survival_curve
from virmalab.records.grade_format import GradeFormat

UNKNOWN = -1
_WINDOW = 0.1
_GRID = 20
"""The parts of a horizon to which the times of inspections are rounded, to keep Turnbull's estimate quick."""
_ROUNDING = 1e-9


class Outcomes(NamedTuple):
    """For each case: the place of its `state` or UNKNOWN, its `weight`, and whether a repair is why it is unknown."""

    state: np.ndarray
    weight: np.ndarray
    is_repaired: np.ndarray


def graded_lives(records: pd.DataFrame, layout: GradeFormat, *, exact_grades: bool) -> pd.DataFrame:
    """The records that have a grade, in order, up to each life's first failure.

    They keep their index, and gain the grade's place `state`, a number for their `life`, and `ends_in_repair`.
    """
    failed = len(layout.labels) - 1
    rows = records.assign(owner=pd.factorize(records["unit"])[0]).sort_values(["owner", "time", "repair"])
    is_opening = (rows["owner"].diff() != 0) | rows["repair"]
    if "installed" in rows:  # A rebuilding is a repair.
        new = rows["installed"].where(rows["installed"] <= rows["time"]).groupby(rows["owner"]).ffill()
        is_opening |= (new > rows["time"].shift()) & (new != new.shift())
    spell = is_opening.cumsum()
    rows = rows.assign(spell=spell, state=pd.Index(layout.labels).get_indexer(rows["grade"]))
    last_spell = rows.groupby("owner")["spell"].transform("last")
    rows = rows[rows["state"] >= 0].drop_duplicates(["spell", "time"])
    before = rows["state"].shift()
    is_renewed = (rows["state"] < before) & (exact_grades | (before == failed))
    rows["life"] = ((rows["spell"].diff() != 0) | is_renewed).cumsum()
    is_last_life = rows["life"] == rows.groupby("owner")["life"].transform("last")
    rows["ends_in_repair"] = ~is_last_life | (rows["spell"] != last_spell[rows.index])
    return rows[(rows["life"].diff() != 0) | (before != failed)].drop(columns=["owner", "spell"])


def usual_gap(lives: pd.DataFrame, has_dates: bool) -> float:
    """Between inspections. Where they keep no regular one, a round number near the median."""
    gaps = lives.groupby("life")["time"].diff().dropna()
    if has_dates or gaps.empty:
        return usual_step(lives["life"].to_numpy(), lives["time"].to_numpy(), dated=has_dates)
    median = gaps.quantile(0.5, interpolation="lower")
    return float(f"{median:.9g}") if np.isclose(gaps, median).mean() > 0.25 else next(round_steps(1.5 * median))


def grade_outcomes(
    lives: pd.DataFrame, origins: np.ndarray, ahead: float, gap: float, failed: int, *, exact_failures: bool = False
) -> Outcomes:
    """`origins` are places in the `lives`. A record in a window around the horizon counts as one at it."""
    rows = lives[["life", "state"]].assign(time=lives["time"].astype(float)).reset_index(drop=True)
    rows["working"] = rows["time"].where(rows["state"] != failed)
    starts = rows.iloc[origins]
    ends = rows.groupby("life").transform("last").iloc[origins]
    worked, followed = (ends[name].to_numpy() - starts["time"].to_numpy() for name in ("working", "time"))
    has_failed = ends["state"].to_numpy() == failed
    # A failure that is recorded when it comes is no inspection, and tells nothing of the grade before it.
    visits = (rows[rows["state"] != failed] if exact_failures else rows).sort_values("time")
    targets = pd.DataFrame({"life": starts["life"].to_numpy(), "time": starts["time"].to_numpy() + ahead})
    targets = targets.sort_values("time")
    reach = min(_WINDOW * ahead, gap / 3)
    found = pd.merge_asof(targets, visits, on="time", by="life", direction="nearest", tolerance=reach)
    state = found["state"].set_axis(targets.index).sort_index().fillna(UNKNOWN).to_numpy(dtype=int)
    state = np.where(has_failed & (followed <= ahead * (1 + _ROUNDING)), failed, state)
    is_repaired = lives["ends_in_repair"].to_numpy()[origins] & ~has_failed & (followed < ahead) & (state == UNKNOWN)
    if not ahead:
        return Outcomes(state, np.ones(len(state)), is_repaired)
    if exact_failures:
        weight = _weights(followed / ahead, followed / ahead, has_failed, state, failed)
    else:
        after, by = (np.round(_GRID * lag / ahead) for lag in (worked, followed))
        after = np.select([state == failed, state != UNKNOWN], [after.clip(max=_GRID - 1), after.clip(_GRID)], after)
        by = np.select([state == failed, state != UNKNOWN], [by.clip(max=_GRID), by.clip(_GRID + 1)], by)
        weight = _weights(after / _GRID, by / _GRID, has_failed, state, failed)
    return Outcomes(np.where(weight > 0, state, UNKNOWN), weight, is_repaired)


def life_outcomes(followed: np.ndarray, has_failed: np.ndarray, ahead: float) -> Outcomes:
    """Each case was `followed` for so long, to its failure or to the end of its watch. State 1 is the failure."""
    lags = np.round(followed / ahead, 9)
    state = np.select([has_failed & (lags <= 1), lags >= 1], [1, 0], UNKNOWN)
    weight = _weights(lags, lags, has_failed, state, 1)
    return Outcomes(np.where(weight > 0, state, UNKNOWN), weight, np.zeros(len(weight), dtype=bool))


def _weights(after: np.ndarray, by: np.ndarray, has_failed: np.ndarray, state: np.ndarray, failed: int) -> np.ndarray:
    """Times are in horizons. A case last worked at `after`, and if it `has_failed`, was found so at `by`.

    The failures together weigh what Turnbull's estimate gives them, and each the more, the fewer watches last to it.
    With no record of a working unit at the horizon, the failures alone would be judged, so nothing is.
    """
    is_failure = state == failed
    is_working = (state != UNKNOWN) & ~is_failure
    if not is_working.any():
        return np.full(len(state), float(is_failure.all()))
    after, by = np.round(after, 9), np.round(np.where(has_failed, by, np.inf), 9)
    bounds, counts = np.unique([after, by], axis=1, return_counts=True)
    curve = survival_curve(bounds[0], bounds[1], np.zeros(len(counts)), counts)
    surviving = curve[curve.index <= 1].to_numpy().min(initial=1) if is_failure.any() else 1
    ends = np.where(has_failed, by, after)
    times, lost = np.unique(ends[~has_failed], return_counts=True)
    going_on = len(ends) - np.searchsorted(np.sort(ends), times, side="right")
    lasts = np.append(1, np.cumprod(going_on / (going_on + lost)))
    weights = is_working * surviving / is_working.sum()
    parts = 1 / lasts[np.searchsorted(times, by[is_failure])]
    weights[is_failure] = (1 - surviving) * parts / parts.sum()
    return weights * len(weights)
