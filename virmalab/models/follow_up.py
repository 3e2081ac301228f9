"""What became of units some time after an origin, as far as the records tell.

A case is a unit at an origin. Those whose outcome is known are weighted by the inverse of the probability of that,
so that they stand for the censored ones too. Without it, failures would count too much: one is known however soon
the records end.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from virmalab.records.grade_format import GradeFormat

WINDOW = 0.1
"""A record within this share of the horizon of its end gives the grade there."""
UNKNOWN = -1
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
    spell = ((rows["owner"].diff() != 0) | rows["repair"]).cumsum()
    rows = rows.assign(spell=spell, state=pd.Index(layout.labels).get_indexer(rows["grade"]))
    last_spell = rows.groupby("owner")["spell"].transform("last")
    rows = rows[rows["state"] >= 0].drop_duplicates(["spell", "time"])
    before = rows["state"].shift()
    is_renewed = (rows["state"] < before) & (exact_grades | (before == failed))
    rows["life"] = ((rows["spell"].diff() != 0) | is_renewed).cumsum()
    is_last_life = rows["life"] == rows.groupby("owner")["life"].transform("last")
    rows["ends_in_repair"] = ~is_last_life | (rows["spell"] != last_spell[rows.index])
    return rows[(rows["life"].diff() != 0) | (before != failed)].drop(columns=["owner", "spell"])


def grade_outcomes(
    lives: pd.DataFrame, origins: np.ndarray, ahead: float, failed: int, *, exact_failures: bool = False
) -> Outcomes:
    """`origins` are places in the `lives`."""
    rows = lives[["life", "state"]].assign(time=lives["time"].astype(float)).reset_index(drop=True)
    starts = rows.iloc[origins]
    ends = rows.groupby("life").transform("last").iloc[origins]
    followed = ends["time"].to_numpy() - starts["time"].to_numpy()
    has_failed = ends["state"].to_numpy() == failed
    # A failure that is recorded when it comes is no inspection, and tells nothing of the grade before it.
    visits = (rows[rows["state"] != failed] if exact_failures else rows).sort_values("time")
    targets = pd.DataFrame({"life": starts["life"].to_numpy(), "time": starts["time"].to_numpy() + ahead})
    targets = targets.sort_values("time")
    reach = WINDOW * ahead * (1 + _ROUNDING)
    found = pd.merge_asof(targets, visits, on="time", by="life", direction="nearest", tolerance=reach)
    state = found["state"].set_axis(targets.index).sort_index().fillna(UNKNOWN).to_numpy(dtype=int)
    is_in_time = has_failed & (followed <= ahead * (1 + _ROUNDING))
    state = np.where(is_in_time, failed, state)
    is_early = is_in_time & (exact_failures | (followed < ahead - reach))
    weight = _weights(followed, has_failed, is_early, state != UNKNOWN, ahead - reach)
    is_repaired = lives["ends_in_repair"].to_numpy()[origins] & ~has_failed & (followed < ahead) & (state == UNKNOWN)
    return Outcomes(np.where(weight > 0, state, UNKNOWN), weight, is_repaired)


def life_outcomes(followed: np.ndarray, has_failed: np.ndarray, ahead: float) -> Outcomes:
    """Each case was `followed` for so long, to its failure or to the end of its watch. State 1 is the failure."""
    is_early = has_failed & (followed <= ahead * (1 + _ROUNDING))
    is_known = is_early | (followed >= ahead * (1 - _ROUNDING))
    weight = _weights(followed, has_failed, is_early, is_known, ahead * (1 - _ROUNDING))
    return Outcomes(np.where(weight > 0, is_early, UNKNOWN), weight, np.zeros(len(weight), dtype=bool))


def _weights(
    followed: np.ndarray, has_failed: np.ndarray, is_early: np.ndarray, is_known: np.ndarray, opening: float
) -> np.ndarray:
    """An early failure is known if the watch lasted to it. The rest need a record in the window, from `opening` on.

    The probability that a watch lasts is Kaplan and Meier's. With no record in any window, nothing can be judged.
    """
    is_due = ~is_early & (followed >= opening)
    is_seen = is_due & is_known
    if not is_seen.any() and not is_early.all():
        return np.zeros(len(followed))
    followed = np.round(followed, 9)
    times, lost = np.unique(followed[~has_failed], return_counts=True)
    going_on = len(followed) - np.searchsorted(np.sort(followed), times, side="right")
    lasts = np.append(1, np.cumprod(going_on / (going_on + lost)))
    chance = lasts[np.searchsorted(times, np.minimum(followed, opening), side="left")]
    return np.where(is_early, 1, is_seen * is_due.sum() / max(is_seen.sum(), 1)) / chance
