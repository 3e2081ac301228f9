"""Puts inspection records to a model's network as evidence."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from math import log
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError, ImpossibleEvidenceError
from networks.duration.declaration import ORIGINS, SIGNAL, input_name
from networks.duration.inspections import NO_AGE, NO_GRADE, Inspections

_FLAG = [False, True]


def as_evidence(inspections: Inspections, rows: pd.DataFrame, inputs: np.ndarray | None = None) -> pd.DataFrame:
    """Rows of `Lives.table`, indexed by life and step. A life of known age gains one at its installation.

    `inputs` has those of a network with `Hazards`, row for row.
    """
    opens = (rows["life"].diff() != 0).to_numpy()
    states = list(inspections.states)
    is_true = opens & inspections.exact_first_grades & (rows["time"] == inspections.first_times[rows["unit"]])
    columns = {
        "origin": pd.Categorical.from_codes(np.where(opens, rows["repaired"], -1), ORIGINS),
        "reading": pd.Categorical.from_codes(np.where(is_true, NO_GRADE, rows["grade"]), states),
        "revisited": _flags(~opens),
    }
    if inspections.exact_first_grades:
        columns["health"] = pd.Categorical.from_codes(np.where(is_true, rows["grade"], NO_GRADE), states)
    is_aged = has_age(rows)
    fails = np.zeros(len(rows), dtype=bool)
    if inspections.exact_failures:
        has_failed = rows["grade"] == len(states) - 1
        is_first = has_failed & (has_failed.groupby(rows["life"]).cumsum() == 1)
        fails = (is_first & (~opens | (rows["age"] > 0))).to_numpy()
        columns["failing"] = _flags(fails)
    evidence = pd.DataFrame(columns | _named(inputs, slice(None)), places_of(rows), copy=False)
    if not is_aged.any():
        return evidence
    joins = opens & is_aged
    evidence = evidence.assign(joined=_flags(joins), listed=_flags(joins))
    evidence["age unknown"] = _flags(opens & ~is_aged, otherwise=opens & (rows["age"] == 0))
    is_earlier = joins & (rows["age"] > 0).to_numpy()
    evidence.loc[is_earlier, "origin"] = None
    earlier = rows[is_earlier]
    # An exact time has a density, which cannot be weighed against the probability of a failure after an unknown past.
    new = {
        "origin": pd.Categorical.from_codes(np.zeros(len(earlier), dtype=int), ORIGINS),
        "age unknown": pd.Categorical.from_codes(np.zeros(len(earlier), dtype=int), _FLAG),
        "untouched": _flags(fails[is_earlier]),
    }
    installations = pd.DataFrame(
        new | _named(inputs, is_earlier), places_of(earlier.assign(step=earlier["step"] - earlier["age"]))
    )
    return pd.concat([evidence, installations]).sort_index()


def _named(inputs: np.ndarray | None, rows: Any) -> dict[str, Any]:
    return {} if inputs is None else {input_name(place): column for place, column in enumerate(inputs[rows].T)}


def _flags(is_true: Any, otherwise: Any = False) -> pd.Categorical:
    """Unobserved, but where it is true, or `otherwise` false."""
    return pd.Categorical.from_codes(np.where(is_true, 1, np.where(otherwise, 0, -1)), _FLAG)


def places_of(rows: pd.DataFrame) -> pd.MultiIndex:
    """Where these rows of `Lives.table` lie in their evidence."""
    return pd.MultiIndex.from_frame(rows[["life", "step"]])


def has_age(rows: pd.DataFrame) -> np.ndarray:
    return (rows["age"] != NO_AGE).to_numpy()


def absences(rows: pd.DataFrame, inputs: np.ndarray | None = None) -> pd.DataFrame | None:
    """For each age at a first record, the evidence on a unit that is absent because it had failed by then.

    With inputs, each life has one of its own, under its own number.
    """
    is_first = ((rows["life"].diff() != 0) & (rows["age"] > 0)).to_numpy()
    if not is_first.any():
        return None
    if inputs is None:
        counts = rows["age"][is_first].value_counts().sort_index()
        ages, columns = counts.index, {"life": counts.index, "count": counts.to_numpy()}
    else:
        ages, columns = rows["age"][is_first].to_numpy(), {"life": rows["life"][is_first].to_numpy(), "count": 1}
    new = pd.DataFrame(columns | _named(inputs, is_first)).assign(step=0)
    return pd.concat([new, new.assign(step=ages, listed=False)]).set_index(["life", "step"]).sort_index()


def log_given(evidence: pd.DataFrame, variables: Collection[str]) -> float:
    """The part of a log-likelihood that is owed to how the records were laid out, and says nothing of wear."""
    signals = [name for name in ("age unknown", "joined", "revisited") if name in variables and name in evidence]
    raised = sum(int(evidence[name].isin([True]).sum()) for name in signals)
    return raised * log(SIGNAL) + int(evidence["origin"].count()) * log(1 / len(ORIGINS))


def longest_life(rows: pd.DataFrame) -> int:
    """In steps, from installation where that is known."""
    lives = rows.groupby("life")
    return int((lives["step"].last() - lives["step"].first() + lives["age"].first().clip(lower=0)).max()) + 1


@contextmanager
def naming_records(inspections: Inspections, rows: pd.DataFrame) -> Iterator[None]:
    """Say which record is impossible in the user's own terms."""
    try:
        yield
    except ImpossibleEvidenceError as error:
        row = rows[(rows["life"] == error.unit) & (rows["step"] >= error.time)].head(1).to_dict("records")[0]
        time = inspections.as_given([row["time"]])[0]
        raise EvidenceError(
            f"unit {inspections.units.tolist()[row['unit']]!r}, time {time}: the model gives the grade "
            f"{inspections.states[row['grade']]!r} zero probability after the records before it"
        ) from error


def is_observed(rows: pd.DataFrame, at: str) -> np.ndarray:
    """For each answer `at` these rows of `Lives.table`: whether its life has had a grade."""
    seen = (rows["grade"] != NO_GRADE).groupby(rows["life"]).cummax()
    return (seen.groupby(rows["life"]).last() if at == "last" else seen).to_numpy()
