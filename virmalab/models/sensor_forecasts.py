"""Predicts from records of sensors, block by block."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import tee
from typing import Any

import numpy as np
import pandas as pd

from inference import RemainingLife
from inference.internal import run_all
from networks import Histories, SensorModel
from virmalab.models.forecast import OBSERVED, UNOBSERVED, Forecast, with_basis
from virmalab.models.moments import up_to
from virmalab.models.sensor_checks import course_of, outliers_in, traced
from virmalab.records.advice import advised
from virmalab.records.findings import DIP, findings_in, in_words, joined_marks, marks_of
from virmalab.records.lives import Lives
from virmalab.records.record_layout import ARRANGEMENT
from virmalab.records.sensor_format import SensorFormat
from virmalab.records.sources import Sources, name_of, naming_file
from virmalab.reports.outlooks import Course

ROWS_AT_ONCE = 500
"""Few enough for their distributions to fit in memory."""


def sensor_forecasts(
    model: SensorModel, layout: SensorFormat, data: Sources, at: str, scheduler: str | None, **options: Any
) -> Iterator[Forecast]:
    records = advised(lambda **advice: replace(layout, **advice).read(data), ARRANGEMENT)
    records, present = up_to(records, layout, options.pop("as_of", None), data)
    if empty := [name for name in layout.columns if records[name].isna().all()]:
        warnings.warn(f"{name_of(data)}: the column {empty[0]!r} is empty", stacklevel=2)
    lives = Lives(layout, records)
    observations = records.set_index([layout.unit, layout.time])[list(layout.columns)]
    times = records[layout.time]
    with naming_file(data):
        histories = layout.histories(lives.table, to_failure=False)
        findings, marks = findings_in(lives), marks_of(lives)
        found, dips = [findings], findings[findings["kind"] == DIP]
        blocks, sent = tee(_blocks(histories, lives, at))
        answers = run_all((partial(_answer, model, *block, options) for block in sent), scheduler)
        for (part, rows), (life, diagnosis, outliers) in zip(blocks, answers, strict=True):
            own = lives.names.get_indexer(part.units)[part.places[0][rows]]
            places = lives.records_at(own, part.times[rows])
            if at == "last":  # A unit's records may go on after its failure.
                places = np.where(part.failed, lives.ends[own], places)
            found.append(traced(lives, outliers))
            wild = pd.concat([dips[np.isin(lives.life[dips.index], own)], found[-1]]).sort_index()
            firsts = np.searchsorted(lives.life, own)
            counts = wild.index.searchsorted(places, side="right") - wild.index.searchsorted(firsts)
            diagnosis = _with_marks(diagnosis, marks[places]).assign(outliers=counts)
            keys = pd.MultiIndex.from_arrays([lives.owners[own], times.to_numpy()[places]])
            shown = observations[lives.first_records[own[0]] : lives.ends[own[-1]] + 1]
            forecast = Forecast.of(keys, life, diagnosis, shown)
            forecast = forecast._replace(present=present, outliers=wild, course=partial(_course, model, part, wild))
            yield forecast.dated(times) if layout.dates else forecast
    for clause in in_words(pd.concat(found), layout.dates):
        warnings.warn(f"{name_of(data)}: {clause}", stacklevel=2)


def _blocks(histories: Histories, lives: Lives, at: str) -> Iterator[tuple[Histories, np.ndarray]]:
    """A unit's lives stay in one block. Its last record is in its latest."""
    rows = histories.rows(at)[0]
    if at == "last":
        rows = rows[~lives.owners.duplicated(keep="last")]
    units = pd.factorize(lives.owners)[0][histories.places[0][rows]]
    for own in np.split(rows, np.flatnonzero(np.diff(np.searchsorted(units, units) // ROWS_AT_ONCE)) + 1):
        yield from histories.blocks(own, len(own))


def _answer(
    model: SensorModel, histories: Histories, rows: np.ndarray, options: Mapping[str, Any]
) -> tuple[RemainingLife, pd.DataFrame, pd.DataFrame]:
    life = model.remaining_life(histories, at=rows, **options)
    has_failed = histories.has_failed[rows]
    diagnosis = with_basis(model.diagnose(histories, at=rows), (histories.observations[rows] > 0) | has_failed)
    marks = np.where(has_failed, "", model._marks(model._read(histories)[0], rows))
    return life, _with_marks(diagnosis, marks.astype(object)), outliers_in(model, histories)


def _with_marks(diagnosis: pd.DataFrame, marks: np.ndarray) -> pd.DataFrame:
    """They go before any that `basis` has. An answer with no observation needs no other."""
    basis = diagnosis["basis"].to_numpy(dtype=object)
    joined = joined_marks(marks, np.where(basis == OBSERVED, "", basis))
    return diagnosis.assign(basis=np.where((joined == "") | (basis == UNOBSERVED), basis, joined).astype(str))


def _course(model: SensorModel, histories: Histories, wild: pd.DataFrame, unit: str) -> Course:
    return course_of(model, histories.take(histories.units.get_indexer([unit])), wild[wild["unit"] == unit])
