"""A lifetime model's predictions for the kind of table that it was fitted to."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dbn_engine import DBNError, FileError
from dbn_engine.internal import LONGEST_SOJOURN
from inference.internal import run_all
from networks import DurationModel
from networks.internal import in_plural, unit_in_name
from virmalab.models.age_table import AgeColumns, check_rows
from virmalab.models.forecast import Forecast
from virmalab.models.grade_forecasts import CELLS_AT_ONCE, forecast_block
from virmalab.models.lifetimes import at_workable_step
from virmalab.models.register import Register, as_ages
from virmalab.records.cells import plain
from virmalab.records.grade_format import GradeFormat
from virmalab.records.sources import Source, Sources, naming_file
from virmalab.records.text_table import TextTable, open_table

_FAILED = -1


def holds_grades(layout: GradeFormat, data: Sources) -> bool:
    """Whether these are records of units seen working or failed, which a lifetime model reads too."""
    try:
        table = layout.open(data)
    except FileError:
        return False
    grades = set(map(plain, table.coded(layout.grade)[1])) - {""}
    return not grades or not grades.isdisjoint(layout.labels)


def age_forecasts(
    model: DurationModel,
    layout: GradeFormat,
    columns: AgeColumns,
    data: Source,
    at: str,
    scheduler: str | None,
    **options: Any,
) -> Iterator[Forecast]:
    """Block by block: an answer for each row, or for each unit's last where failures recur and `at` asks for that."""
    if options:
        raise DBNError(f"{min(options)} goes with a model of sensors")
    model, layout = at_workable_step(model, layout)
    columns = replace(columns, date_order=layout.date_order or columns.date_order)
    read = _from_ages if columns.installed is None else _from_register
    table, rows = read(columns, layout, data)
    is_in_reach = rows["failed"] | (rows["ages"] <= LONGEST_SOJOURN * model.step)
    check_rows(table, is_in_reach.to_numpy(), f"the age is more than {LONGEST_SOJOURN:,} of the model's steps")
    rows = rows.assign(owner=pd.factorize(rows["unit"])[0]).sort_values(["owner", "ages"], kind="stable")
    if at == "last":
        rows = rows.drop_duplicates("owner", keep="last")
    rows_before = np.cumsum(np.bincount(rows["owner"]))[rows["owner"]]
    groups = rows_before // max(1, CELLS_AT_ONCE // model.stay_chances().size)
    with naming_file(data):
        yield from run_all((partial(_forecast, model, layout, part) for _, part in rows.groupby(groups)), scheduler)


def _from_ages(columns: AgeColumns, layout: GradeFormat, data: Source) -> tuple[TextTable, pd.DataFrame]:
    """The columns that tell nothing of the future need not be there."""
    table = open_table(data, [columns.time, *filter(None, [columns.unit, columns.event])])
    titles = set(map(plain, table.header))

    def if_present(name: str | None) -> str | None:
        return name if name is not None and plain(name) in titles else None

    columns = replace(columns, entry=None, count=if_present(columns.count), since=if_present(columns.since))
    stated = unit_in_name(f"time {table.unit_of(columns.time)}")
    if stated and layout.time_unit not in (None, stated):
        problem = f"{columns.time} is in {in_plural(stated)}, and the model's in {layout.time_words}"
        raise FileError(f"{table.path}: {problem}; convert it")
    rows = columns.read(table)
    if columns.unit is None:
        rows["unit"] = _row_names(table)
    if columns.recurrent:
        rows["failed"] = False
    else:
        problem = f"this {columns.unit} has an earlier row, but the model was not fitted to recurrent failures"
        check_rows(table, ~rows["unit"].duplicated().to_numpy(), problem)
    if columns.event is None and rows["failed"].all():
        warnings.warn(
            f"{table.path}: as in the fit, every row is taken for a failure, and has no life left. For running units, "
            "fit with --event, or give records with the columns unit, time and grade (working or failed)",
            stacklevel=2,
        )
    if columns.count is None:
        return table, rows.drop(columns="count")
    warnings.warn(f"{table.path}: a row gets one prediction, and a report takes it for one unit", stacklevel=2)
    return table, rows


def _row_names(table: TextTable) -> np.ndarray:
    """Those in a column `unit` that tells all rows apart, or else their numbers from 1."""
    if list(map(plain, table.header)).count("unit") == 1:
        codes, names = table.coded("unit")
        if len(set(names) - {""}) == len(codes):
            return np.array(names, dtype=object)[codes]
    return (np.arange(len(table.lines)) + 1).astype(str)


def _from_register(columns: AgeColumns, layout: GradeFormat, data: Source) -> tuple[TextTable, pd.DataFrame]:
    table = open_table(data, [str(columns.unit), str(columns.installed)])
    register = Register.read(table, columns)
    ages = as_ages(columns.until - register.installed, columns, layout.time_unit)
    if (ages < 0).any():
        warnings.warn(
            f"{table.path}, line {table.lines[np.argmax(ages < 0)]}: units installed after the log's end are taken "
            f"as new ({(ages < 0).sum():,} in all)",
            stacklevel=2,
        )
    if not columns.recurrent:
        warnings.warn(f"{table.path}: the log is not read, so every unit is taken not to have failed yet", stacklevel=2)
    return table, pd.DataFrame({"unit": register.units, "ages": np.maximum(ages, 0), "failed": False})


def _forecast(model: DurationModel, layout: GradeFormat, rows: pd.DataFrame) -> Forecast:
    """Rows at the same step of life share an answer: that of a unit seen when new and at that step, or seen failed."""
    working, failed = layout.labels
    steps = np.where(rows["failed"], _FAILED, np.floor(rows["ages"] / model.step + 0.5))
    distinct, places = np.unique(steps, return_inverse=True)
    seen = pd.DataFrame({"unit": np.arange(len(distinct)), "time": np.maximum(distinct, 0) * model.step})
    seen["grade"] = np.where(distinct == _FAILED, failed, working)
    records = pd.concat([seen, seen[distinct > 0].assign(time=0)], ignore_index=True).assign(repair=False)
    shared = forecast_block(model, layout, records, "last")
    life = shared.life.averaged(sparse.eye_array(len(distinct), format="csr")[places])
    diagnosis = shared.diagnosis.iloc[places]
    if "count" in rows:
        diagnosis = diagnosis.assign(count=rows["count"].to_numpy())
    keys = pd.MultiIndex.from_frame(rows[["unit", "ages"]], names=["unit", "time"])
    return Forecast.of(keys, life, diagnosis, pd.DataFrame({layout.grade: seen["grade"].to_numpy()[places]}, keys))
