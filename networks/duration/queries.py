"""Puts inspection records to a model's network as evidence."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError, ImpossibleEvidenceError
from dbn_engine.internal import NEGLIGIBLE, check_choice, deliberate_cap, warn_of_tail
from inference import Engine, RemainingLife
from networks.duration.declaration import ORIGINS
from networks.duration.inspections import NO_GRADE, Inspections

if TYPE_CHECKING:
    from networks.duration.model import DurationModel


def as_evidence(inspections: Inspections, rows: pd.DataFrame) -> pd.DataFrame:
    """Rows of `Lives.table`, indexed by life and step."""
    origins = np.where(rows["life"].diff() != 0, rows["repaired"], -1)
    columns = {
        "origin": pd.Categorical.from_codes(origins, ORIGINS),
        "reading": pd.Categorical.from_codes(rows["grade"], list(inspections.states)),
    }
    return pd.DataFrame(columns, pd.MultiIndex.from_frame(rows[["life", "step"]]))


def longest_life(rows: pd.DataFrame) -> int:
    steps = rows.groupby("life")["step"]
    return int((steps.last() - steps.first()).max()) + 1


@contextmanager
def naming_records(inspections: Inspections, rows: pd.DataFrame) -> Iterator[None]:
    """Say which record is impossible in the user's own terms."""
    try:
        yield
    except ImpossibleEvidenceError as error:
        row = rows[(rows["life"] == error.unit) & (rows["step"] == error.time)].head(1).to_dict("records")[0]
        time = inspections.as_given([row["time"]])[0]
        raise EvidenceError(
            f"unit {inspections.units.tolist()[row['unit']]!r}, time {time}: the model gives the grade "
            f"{inspections.states[row['grade']]!r} zero probability after the records before it"
        ) from error


def _engine(model: DurationModel, rows: pd.DataFrame) -> Engine:
    """A unit may have outlasted the usual cut of its sojourn time, so the counter is longer by the longest life."""
    window = longest_life(rows)
    longest = min(model.counter_length + window, model.longest_stay if window < model.longest_stay else 2 * window)
    with deliberate_cap():
        return Engine(model.declaration(longest, 0.0).for_records(), method="compiled")


def _asked(model: DurationModel, inspections: Inspections, at: str) -> tuple[pd.DataFrame, pd.DataFrame, Any, pd.Index]:
    """The rows that count, the same as evidence, where the engine is asked, and the labels of its answers."""
    check_choice("at", at, ("last", "every"))
    rows = model.lives(inspections).current if at == "last" else model.lives(inspections).table
    evidence = as_evidence(inspections, rows)
    if at == "last":
        return rows, evidence, at, inspections.units
    labels = [inspections.units[rows["unit"]], inspections.as_given(rows["time"])]
    return rows, evidence, evidence.index, pd.MultiIndex.from_arrays(labels, names=[inspections.units.name, "time"])


def remaining_life(model: DurationModel, inspections: Inspections, at: str, horizon: int | None) -> RemainingLife:
    loss = f", which takes {model.cut.share:.0%} from the mean" if model.cut.share > 0.005 else ""
    for state, tail in model.tails[model.tails > NEGLIGIBLE].items():
        message = f"a share of {tail:.2g} of sojourns in {state} is cut at {model.longest_stay:,} steps{loss}"
        warn_of_tail(message, stacklevel=3)
    rows, evidence, where, labels = _asked(model, inspections, at)
    failure = {"health": model.states[-1]}
    with naming_records(inspections, rows):
        life = _engine(model, rows).first_passage(failure, evidence, at=where, horizon=horizon, given_survival=True)
    if len(unseen := labels[~is_observed(rows, at)].get_level_values(0).unique()):
        others = f" and {len(unseen) - 1:,} more" if len(unseen) > 1 else ""
        warnings.warn(
            f"the remaining life of unit {unseen.tolist()[0]!r}{others} "
            "rests on no observation: it has no grade in its present life",
            stacklevel=3,
        )
    return replace(model.cut.label(life), units=labels, step=model.step_for(inspections))


def is_observed(rows: pd.DataFrame, at: str) -> np.ndarray:
    """For each answer `at` these rows of `Lives.table`: whether its life has had a grade."""
    seen = (rows["grade"] != NO_GRADE).groupby(rows["life"]).cummax()
    return (seen.groupby(rows["life"]).last() if at == "last" else seen).to_numpy()


def beliefs(model: DurationModel, inspections: Inspections, at: str, names: Sequence[str]) -> dict[str, pd.DataFrame]:
    rows, evidence, where, labels = _asked(model, inspections, at)
    with naming_records(inspections, rows):
        belief = _engine(model, rows).filter(evidence, list(names), at=where)
    return {name: belief[name].set_axis(labels) for name in names}


def log_likelihood(model: DurationModel, inspections: Inspections) -> float:
    rows = model.lives(inspections).table
    engine = _engine(model, rows)
    openings = rows.groupby("life").head(1)
    with naming_records(inspections, rows):
        whole, given = (engine.filter(as_evidence(inspections, some), []).log_likelihood for some in (rows, openings))
    return whole - given
