"""The state of graded units some time after their last records, which the model gives at a record with no grade."""

import numpy as np
import pandas as pd

from dbn_engine import DBNError
from dbn_engine.internal import LONGEST_SOJOURN
from networks import DurationModel
from virmalab.models import drawn
from virmalab.records.grade_format import GradeFormat

_NUDGE = 1e-6


def states_ahead(model: DurationModel, layout: GradeFormat, records: pd.DataFrame, steps: np.ndarray) -> np.ndarray:
    """By unit, in order of appearance, and state. Between two whole steps the probabilities are linear."""
    records = records.assign(unit=pd.factorize(records["unit"])[0]).sort_values(["unit", "time", "repair"])
    steps = np.round(steps, 9)
    if steps.max() > LONGEST_SOJOURN:
        raise DBNError(
            f"the forecast would lie {steps.max():,.0f} steps of {model.step:g} ({layout.time_words}) after a unit's "
            f"last record, and the limit is {LONGEST_SOJOURN:,}; check --ahead and --as-of"
        )
    records, owners, weights = _with_first_grades(model, layout, records)
    whole, part = np.divmod(steps[owners], 1)
    states = _after_whole_steps(model, layout, records, whole)
    if part.any():
        later = _after_whole_steps(model, layout, records, whole + 1)
        states = (1 - part[:, None]) * states + part[:, None] * later
    return pd.DataFrame(states * weights[:, None]).groupby(owners).sum().to_numpy()


def _after_whole_steps(
    model: DurationModel, layout: GradeFormat, records: pd.DataFrame, steps: np.ndarray
) -> np.ndarray:
    """The further record is a copy of the last, so that all else that is known of the unit goes on."""
    last = records.drop_duplicates("unit", keep="last")
    elapsed = (last["time"] - records.groupby("unit")["time"].transform("first")[last.index]) / model.step
    # A time that is halfway between two steps must be rounded the same way as the last record's was.
    off_step = elapsed - np.floor(elapsed + 0.5)
    times = last["time"] + (steps - _NUDGE * off_step) * model.step
    blank = last.assign(time=times, grade=last["grade"].mask(steps >= 0), repair=False)[steps > 0]
    return drawn.probabilities(model, layout.inspections(pd.concat([records, blank], ignore_index=True)), "last")


def _with_first_grades(
    model: DurationModel, layout: GradeFormat, records: pd.DataFrame
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """A life begins at its first grade, so a unit with none would never age. It becomes one for each possible grade.

    With the records come, for each of their units, the given unit that it stands for and its probability.
    """
    count = records["unit"].max() + 1
    has_begun = (records["grade"].notna() | records["repair"]).groupby(records["unit"]).transform("any")
    if has_begun.all():
        return records, np.arange(count), np.ones(count)
    unseen = records[~has_begun].drop_duplicates("unit", keep="last")
    readings = model.probabilities(layout.inspections(unseen), at="last").to_numpy() @ model.confusion
    rows, grades = np.nonzero(readings)
    guesses = unseen.iloc[rows].assign(unit=count + np.arange(len(rows)), grade=np.array(layout.labels)[grades])
    seen = records["unit"][has_begun].unique()
    owners = np.append(seen, unseen["unit"].to_numpy()[rows])
    weights = np.append(np.ones(len(seen)), readings[rows, grades])
    return pd.concat([records[has_begun], guesses], ignore_index=True), owners, weights
