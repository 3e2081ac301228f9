"""Puts inspection records to a model's network as evidence."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError, ImpossibleEvidenceError
from networks.duration.declaration import ORIGINS
from networks.duration.inspections import NO_GRADE, Inspections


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


def is_observed(rows: pd.DataFrame, at: str) -> np.ndarray:
    """For each answer `at` these rows of `Lives.table`: whether its life has had a grade."""
    seen = (rows["grade"] != NO_GRADE).groupby(rows["life"]).cummax()
    return (seen.groupby(rows["life"]).last() if at == "last" else seen).to_numpy()
