"""A learned duration model, with what a user needs in order to trust it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from inference import FitReport
from networks.duration.inspections import NO_GRADE, Inspections, Lives
from networks.duration.model import DurationModel
from networks.duration.multi_mode import MultiModeGDM


@dataclass(frozen=True, eq=False)
class GDMFit:
    """A duration model that was fitted to records.

    Attributes
    ----------
    model : GDM or MultiModeGDM
        The model.
    report : FitReport
        How EM went.
    counts : mapping
        What was used, what was set aside and how many repairs were found.
    stays : DataFrame
        The sojourn times in the records' unit of time, with a row for each working state, and mode if any.
    selection : DataFrame or None
        Compares the numbers of modes that were tried.
    """

    model: Any
    report: FitReport
    counts: Mapping[str, int]
    stays: pd.DataFrame
    selection: pd.DataFrame | None = None


def count_records(inspections: Inspections, lives: Lives, used: pd.DataFrame) -> dict[str, int]:
    return {
        "units": len(inspections.units),
        "rows": inspections.record_count,
        "units used": used["unit"].nunique(),
        "lives used": used["life"].nunique(),
        "rows used": int((used["grade"] != NO_GRADE).sum()),
        "marked repairs": lives.marked_repairs,
        "repairs found": lives.found_repairs,
        "better grades taken as misread": lives.misreadings,
        "rows moved to a step": lives.moved,
        "rows sharing a step": lives.superseded,
        "rows with no grade": lives.ungraded,
    }


def describe_stays(model: DurationModel, ended: np.ndarray, window: int) -> pd.DataFrame:
    """`unseen` is the share of stays that are longer than any life in the records; `ended` counts all modes."""
    chances = model.stay_chances().reshape(len(model.stays) * len(ended), -1)
    levels = {"median": 0.5, "q05": 0.05, "q95": 0.95}
    times = {"mean": chances @ np.arange(chances.shape[1])}
    times |= {name: (chances.cumsum(axis=1) >= level).argmax(axis=1) for name, level in levels.items()}
    index = pd.Index(model.states[:-1], name="state")
    if isinstance(model, MultiModeGDM):
        index = pd.MultiIndex.from_product([list(model.modes), index], names=["mode", "state"])
    stays = pd.DataFrame(times, index) * model.step
    return stays.assign(unseen=chances[:, window + 1 :].sum(axis=1), ended=np.tile(ended, len(model.stays)))
