"""Learning a graphical duration model from inspection records: the start, the priors, and what was found."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import log
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError, ModelError
from dbn_engine.errors import suggest
from dbn_engine.laws.durations import FAMILIES, Duration
from dbn_engine.laws.sojourn import Stay
from inference import FitReport, FittedDBN, fit
from networks.declaration import Declaration, Priors, absorbing, deliberate_cap
from networks.gdm import GDM
from networks.inspections import NO_GRADE, Inspections, Lives
from networks.queries import as_evidence, longest_life, naming_records

SOJOURNS = (*FAMILIES, "histogram")
NEW_SHARES = {"learn": 0.2, "new": 1.0, "running": 0.0}
_RARE = 0.1
"""The pseudo-count that keeps what was never seen possible."""
_RUNNING_UNITS = 3.0
"""Imagined units met in mid-stay. They decide where the records fit new units and running ones equally well."""
_CAP_IN_LIVES, _LEAST_CAP = 20, 1000


@dataclass(frozen=True, eq=False)
class GDMFit:
    """A learned model, with what a user needs in order to trust it.

    `counts` says what was used, what was set aside and how many repairs were found. `stays` has a row for
    each working state, in the records' unit of time.
    """

    model: GDM
    report: FitReport
    counts: Mapping[str, int]
    stays: pd.DataFrame


def fit_gdm(
    inspections: Inspections, family: str, confusion: Any, first_seen: str, options: Mapping[str, Any]
) -> GDMFit:
    for name, value, known in (("sojourn", family, SOJOURNS), ("first_seen", first_seen, NEW_SHARES)):
        if not isinstance(value, str) or value not in known:
            raise ModelError(f"{name}={value!r} is unknown; {suggest(value, known)}")
    blank = _blank(inspections, confusion, NEW_SHARES[first_seen])
    lives = blank.lives(inspections)
    rows, set_aside = _informative(lives, failed=len(blank.states) - 1)
    if rows.empty:
        raise EvidenceError("no unit has two grades within one life, so there is nothing to learn from")
    seen, window = _stays_seen(rows, len(blank.states)), longest_life(rows)
    # A stay that outlasts the longest life is never seen to end, so lumping such stays loses nothing.
    longest = 2 * window if family == "histogram" else window + 1
    start = replace(blank, sojourn=[_first_guess(family, mean, longest) for mean in _rough_means(seen, window)])
    with deliberate_cap(), naming_records(inspections, rows):
        declared = Declaration(start, longest, 0.0, _priors(start, family, longest, isinstance(confusion, str)))
        fitted = fit(declared.for_records(), as_evidence(inspections, rows), **options)
    model = _learned(declared, fitted, max(_LEAST_CAP, _CAP_IN_LIVES * window))
    counts = _counts(inspections, lives, rows) | set_aside
    return GDMFit(
        model, _report(fitted.report, counts["lives used"]), counts, _stays(model, seen, window, inspections.step)
    )


def _blank(inspections: Inspections, confusion: Any, new_share: float) -> GDM:
    """A start in all but the stays. Any grade may be skipped, and a learned inspector never mistakes a failure."""
    size = len(inspections.states)
    distance = np.abs(np.subtract.outer(range(size), range(size)))
    if isinstance(confusion, str):
        if confusion != "learn":
            raise ModelError(f"confusion is a matrix, None or 'learn', not {confusion!r}")
        confusion = 0.1**distance
        confusion[-1, :-1] = confusion[:-1, -1] = 0
        confusion /= confusion.sum(axis=1, keepdims=True)
    jumps = np.triu(0.1**distance, k=1)[:-1]
    jumps /= jumps.sum(axis=1, keepdims=True)
    return GDM(inspections.states, [[1.0]] * (size - 1), jumps=jumps, confusion=confusion, new_share=new_share)


def _informative(lives: Lives, failed: int) -> tuple[pd.DataFrame, dict[str, int]]:
    """The rows that can tell something about stays, and how many of the others there are of each kind."""
    rows = lives.table
    is_graded = rows["grade"] != NO_GRADE
    has_failed = (rows["grade"] == failed).groupby(rows["life"]).cumsum() - (rows["grade"] == failed) > 0
    is_late = is_graded & has_failed & lives.evident_failures
    is_alone = is_graded & ~is_late & ((is_graded & ~is_late).groupby(rows["life"]).transform("sum") < 2)
    is_used = is_graded & ~is_late & ~is_alone
    opens_used_life = rows["repaired"] & is_used.groupby(rows["life"]).transform("any")
    return rows[is_used | opens_used_life], {
        "rows after a failure": int(is_late.sum()),
        "rows alone in a life": int(is_alone.sum()),
    }


def _stays_seen(rows: pd.DataFrame, size: int) -> pd.DataFrame:
    """For each working grade as read, the steps spent in it and the number of times it was left for a worse."""
    graded = rows[rows["grade"] != NO_GRADE]
    changes = -graded.groupby("life")[["step", "grade"]].diff(-1)
    seen = pd.DataFrame({"steps": changes["step"], "ended": changes["grade"] > 0}).groupby(graded["grade"]).sum()
    return seen.reindex(range(size - 1), fill_value=0)


def _rough_means(seen: pd.DataFrame, window: int) -> np.ndarray:
    overall = (seen["steps"].sum() + window) / (seen["ended"].sum() + 1)
    return ((seen["steps"] + overall) / (seen["ended"] + 1)).to_numpy()


def _first_guess(family: str, mean: float, longest: int) -> Stay:
    if family != "histogram":
        return FAMILIES[family].around(mean)
    weights = np.exp(-np.arange(longest) / mean) + 1e-3
    return weights / weights.sum()


def _priors(start: GDM, family: str, longest: int, learns_confusion: bool) -> Priors:
    is_next = absorbing(np.eye(len(start.states), k=1)[:-1])
    return Priors(
        stay=_RARE / longest if family == "histogram" else 1.0,
        jumps=np.maximum(is_next, _RARE),
        confusion=_RARE * learns_confusion,
        entry=_RARE,
        is_new=[_RUNNING_UNITS, 0.0],
    )


def _learned(declared: Declaration, fitted: FittedDBN, cap: int) -> GDM:
    return GDM(
        declared.model.states,
        fitted.learned(declared.stay).laws[:-1],
        jumps=fitted.learned(declared.jumps).to_array()[:-1],
        confusion=fitted.learned(declared.confusion).to_array(),
        entry=fitted.learned(declared.entry).to_array(),
        new_share=float(fitted.learned(declared.is_new).to_array()[1]),
        cap=cap,
    )


def _report(report: FitReport, lives: int) -> FitReport:
    """Without the even odds of each life's origin, which is given, and the notes on the working network."""
    given = lives * log(2)
    return replace(
        report,
        log_likelihood=report.log_likelihood + given,
        history=tuple(value + given for value in report.history),
        starts=tuple(value + given for value in report.starts),
        notes=(),
    )


def _counts(inspections: Inspections, lives: Lives, used: pd.DataFrame) -> dict[str, int]:
    return {
        "units": len(inspections.units),
        "rows": inspections.record_count,
        "units used": used["unit"].nunique(),
        "lives used": used["life"].nunique(),
        "rows used": int((used["grade"] != NO_GRADE).sum()),
        "marked repairs": lives.marked_repairs,
        "repairs found": lives.found_repairs,
        "better grades taken as misread": lives.misreadings,
        "rows moved to a step": inspections.moved,
        "rows sharing a step": lives.superseded,
        "rows with no grade": lives.ungraded,
    }


def _stays(model: GDM, seen: pd.DataFrame, window: int, step: float) -> pd.DataFrame:
    """`unseen` is the share of stays that are longer than any life in the records."""
    rows = []
    for law in model.sojourn:
        chances = law.probabilities(min(law.longest(), model.cap)) if isinstance(law, Duration) else np.asarray(law)
        levels = np.searchsorted(np.cumsum(chances), [0.5, 0.05, 0.95]) + 1
        rows.append([chances @ np.arange(1, len(chances) + 1) * step, *levels * step, chances[window:].sum()])
    stays = pd.DataFrame(rows, pd.Index(model.states[:-1], name="state"), ["mean", "median", "q05", "q95", "unseen"])
    return stays.assign(ended=seen["ended"].to_numpy())
