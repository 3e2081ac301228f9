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
from virmalab.models import drawn
from virmalab.models.forecast import OBSERVED, Forecast, note_unobserved, note_unsupported, with_basis
from virmalab.models.grades_ahead import states_ahead
from virmalab.models.lifetimes import at_workable_step, is_lifetime_model
from virmalab.models.moments import note_part_steps, up_to
from virmalab.records.advice import advised
from virmalab.records.grade_format import GradeFormat
from virmalab.records.record_layout import ARRANGEMENT
from virmalab.records.record_table import RecordTable
from virmalab.records.sources import Sources, name_of, naming_file

CELLS_AT_ONCE = 10**7


def grade_forecasts(
    model: DurationModel, layout: GradeFormat, data: Sources, at: str, scheduler: str | None, **options: Any
) -> Iterator[Forecast]:
    as_of = options.get("as_of")
    records, present = _read(model, layout, data, **options)
    model, layout = at_workable_step(model, layout)
    answer = partial(_block_with_present, model, layout, at=at, present=present, is_asked=as_of is not None)
    with naming_file(data):
        for forecast in run_all((partial(answer, part) for part in _blocks(model, records, at)), scheduler):
            yield forecast.dated(records["time"]) if layout.dates else forecast


def grade_probabilities(
    model: DurationModel, layout: GradeFormat, data: Sources, ahead: float, scheduler: str | None, **options: Any
) -> pd.DataFrame:
    """The table of `Model.forecast`."""
    records, present = _read(model, layout, data, **options)
    model, layout = at_workable_step(model, layout)
    lasts = records.groupby("unit", sort=False)["time"].max()
    origins: Any = lasts if options.get("as_of") is None else present
    steps = (origins - lasts + ahead) / model.step
    note_part_steps(steps.to_numpy(), model.step, layout.time_words)
    is_graded = records["grade"].notna().groupby(records["unit"], sort=False).any()
    note_unobserved(is_graded.index[~is_graded])
    _note_unfamiliar(model, layout, records)
    parts = _blocks(model, records, "last")
    calls = (partial(states_ahead, model, layout, part, steps[part["unit"].unique()].to_numpy()) for part in parts)
    with naming_file(data):
        return pd.DataFrame(np.vstack(list(run_all(calls, scheduler))), lasts.index, list(layout.labels))


def _note_unfamiliar(model: DurationModel, layout: GradeFormat, records: pd.DataFrame) -> None:
    if model.speeds is not None:
        inspections = layout.inspections(records)
        reasons = model.speeds.unfamiliar(model.lives(inspections).table.drop_duplicates("unit", keep="last"))
        note_unsupported(inspections.units.to_numpy(), reasons)


def _read(
    model: DurationModel, layout: GradeFormat, data: Sources, as_of: Any = None, **options: Any
) -> tuple[pd.DataFrame, float | None]:
    if options:
        raise DBNError(f"{min(options)} goes with a model of sensors")

    def read(**advice: Any) -> pd.DataFrame:
        own = replace(layout, **advice)
        return own.read(_opened(model, own, data))

    records, present = up_to(advised(read, ARRANGEMENT), layout, as_of, data)
    if records["grade"].isna().all():
        warnings.warn(f"{name_of(data)}: the column {layout.grade!r} holds no grade", stacklevel=2)
    return records, present


def _blocks(model: DurationModel, records: pd.DataFrame, at: str) -> Iterator[pd.DataFrame]:
    owners = pd.factorize(records["unit"])[0]
    answers_before = np.arange(owners.max() + 1) if at == "last" else np.cumsum(np.bincount(owners))
    groups = answers_before[owners] // max(1, CELLS_AT_ONCE // model.stay_chances().size)
    return (part for _, part in records.groupby(groups))


def _block_with_present(
    model: DurationModel, layout: GradeFormat, records: pd.DataFrame, at: str, present: float | None, is_asked: bool
) -> Forecast:
    forecast = forecast_block(model, layout, records, at)._replace(present=present)
    if present is None:
        return forecast
    if records["grade"].isna().any() or model.confusion[-1, -1] < 1 or model.confusion[:-1, -1].any():
        failed = model.probabilities(layout.inspections(records), at=at).iloc[:, -1]
        forecast = forecast._replace(failed_unseen=failed.to_numpy())
    if not is_asked:
        return forecast
    working = states_ahead(model, layout, records, (present - forecast.times) / model.step)[:, :-1]
    places = np.where(working.any(axis=1), working.argmax(axis=1), -1)
    return forecast._replace(present_states=np.array(layout.labels)[places])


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
    life = drawn.remaining_life(model, inspections, at)
    last = pd.MultiIndex.from_frame(records.groupby("unit", sort=False)["time"].max().reset_index())
    in_order = records.sort_values("time", kind="stable")
    observations = in_order.set_index(["unit", "time"])["grade"].to_frame(layout.grade)
    lives = model.lives(inspections)
    rows = lives.current if at == "last" else lives.table
    diagnosis = with_basis(model.diagnose(inspections, at=at), is_observed(rows, at))
    if model.speeds is not None:
        reasons = model.speeds.unfamiliar(rows.drop_duplicates("life", keep="last") if at == "last" else rows)
        is_marked = (reasons != "") & (diagnosis["basis"] == OBSERVED) & (diagnosis["state"] != model.states[-1])
        diagnosis["basis"] = np.where(is_marked, reasons, diagnosis["basis"])
    return Forecast.of(last if at == "last" else life.units, life, diagnosis, observations)
