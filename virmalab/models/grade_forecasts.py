"""Predicts from a file of inspection grades."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import DBNError, FileError
from inference.internal import run_all
from networks import DurationModel
from networks.internal import is_observed
from virmalab.models.forecast import Forecast, with_basis
from virmalab.models.lifetimes import at_workable_step, is_lifetime_model
from virmalab.records.advice import advised
from virmalab.records.grade_format import GradeFormat
from virmalab.records.record_layout import ARRANGEMENT
from virmalab.records.record_table import RecordTable
from virmalab.records.sources import Sources, name_of, naming_file

CELLS_AT_ONCE = 10**7


def grade_forecasts(
    model: DurationModel, layout: GradeFormat, data: Sources, at: str, scheduler: str | None, **options: Any
) -> Iterator[Forecast]:
    if options:
        raise DBNError(f"{min(options)} goes with a model of sensors")

    def read(**advice: Any) -> pd.DataFrame:
        own = replace(layout, **advice)
        return own.read(_opened(model, own, data))

    records = advised(read, ARRANGEMENT)
    if records["grade"].isna().all():
        warnings.warn(f"{name_of(data)}: the column {layout.grade!r} holds no grade", stacklevel=2)
    model, layout = at_workable_step(model, layout)
    owners = pd.factorize(records["unit"])[0]
    answers_before = np.arange(owners.max() + 1) if at == "last" else np.cumsum(np.bincount(owners))
    groups = answers_before[owners] // max(1, CELLS_AT_ONCE // model.stay_chances().size)
    blocks = (partial(forecast_block, model, layout, part, at) for _, part in records.groupby(groups))
    with naming_file(data):
        for forecast in run_all(blocks, scheduler):
            yield forecast.dated(records["time"]) if layout.dates else forecast


def _opened(model: DurationModel, layout: GradeFormat, data: Sources) -> RecordTable:
    """A lifetime model of version 1 does not know the columns of the table that it was fitted to."""
    try:
        return layout.open(data)
    except FileError as error:
        if not is_lifetime_model(model, layout) or "no column" not in str(error):
            raise
        raise FileError(
            f"{name_of(data)}: the model is a lifetime distribution, and its file does not name the columns of ages. "
            "Fit it again, or give the columns unit, time and grade (working or failed), with a row for when each "
            "unit was new and one for when it was last seen"
        ) from None


def forecast_block(model: DurationModel, layout: GradeFormat, records: pd.DataFrame, at: str) -> Forecast:
    inspections = layout.inspections(records)
    life = model.remaining_life(inspections, at=at)
    last = pd.MultiIndex.from_frame(records.groupby("unit", sort=False)["time"].max().reset_index())
    in_order = records.sort_values("time", kind="stable")
    observations = in_order.set_index(["unit", "time"])["grade"].to_frame(layout.grade)
    lives = model.lives(inspections)
    observed = is_observed(lives.current if at == "last" else lives.table, at)
    diagnosis = with_basis(model.diagnose(inspections, at=at), observed)
    return Forecast.of(last if at == "last" else life.units, life, diagnosis, observations)
