"""A lifetime model's predictions for the kind of table that it was fitted to."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from dbn_engine import DBNError, FileError
from dbn_engine.internal import LONGEST_SOJOURN
from inference import RemainingLife
from inference.internal import EXACT, Accuracy
from networks.internal import FittedLife, MixedLife, goes_on_after_failure, in_plural, unit_in_name
from virmalab.models.age_table import SINCE_WORDS, AgeColumns, check_rows
from virmalab.models.family import StoredModel
from virmalab.models.forecast import OBSERVED, Forecast, note_unsupported
from virmalab.models.grade_forecasts import CELLS_AT_ONCE
from virmalab.models.lifetimes import AGES, FIT, at_workable_step, fitted_life
from virmalab.models.register import Register
from virmalab.records.advice import advised
from virmalab.records.cells import plain
from virmalab.records.covariate_table import known_covariates
from virmalab.records.grade_format import GradeFormat
from virmalab.records.record_layout import ARRANGEMENT
from virmalab.records.sources import Source, Sources, listed, name_of, naming_file
from virmalab.records.text_table import TextTable, open_table

_MIXED = Accuracy.approximate("the parameters' uncertainty is taken as normal")
_MOST_LISTED_STEPS = 5000
_FAR_OLDER = 2
"""An age is marked if it is so many times the oldest of the fit."""
_FEW_FAILURES = 5
_VAGUE_MEAN = 2
"""A mean is marked if the parameters' uncertainty would make it so many times as long."""
_ROWS_AT_ONCE = 20_000


def reads_ages(model: StoredModel, layout: Any, data: Sources) -> bool:
    """Whether `age_forecasts` answers for this model and these records. If not, its duration model does."""
    if AGES not in model.options:
        return False
    if not holds_grades(layout, data) or model.options[AGES].get("covariates"):
        return True
    if model.options.get(FIT, {}).get("covariance") is None:
        return False
    if _from_grades(layout, data) is None:
        note = "with repairs, or records that have no grade, the fitted parameters are taken as known"
        warnings.warn(f"{name_of(data)}: {note}", stacklevel=3)
        return False
    return True


def holds_grades(layout: GradeFormat, data: Sources) -> bool:
    """Whether these are records of units seen working or failed, which a lifetime model reads too."""
    try:
        table = layout.open(data)
    except FileError:
        return False
    grades = set(map(plain, table.coded(layout.grade)[1])) - {""}
    return not grades or not grades.isdisjoint(layout.labels)


def age_forecasts(
    model: StoredModel, layout: Any, data: Sources, at: str, *, as_of: Any = None, **options: Any
) -> Iterator[Forecast]:
    """Block by block: an answer for each row, or for each unit's last where it has several and `at` asks for that.

    `as_of` is a time on the clock of the installations. Each unit is brought to it, and may have failed on the way.
    """
    if as_of is not None and at != "last":
        raise DBNError("--as-of gives one answer for each unit, and does not go with --at every")
    life = fitted_life(model)
    degradation, layout = at_workable_step(model.degradation, layout)
    rows, covariates, observed = _read(model, life, layout, data, as_of, **options)
    if "count" in rows:
        whose = ", for those of its units that still work" if "failures" in rows else ""
        note = f"a row gets one prediction{whose}, and a report takes it for one unit"
        warnings.warn(f"{name_of(data)}: {note}", stacklevel=2)
    rows = _by_unit(rows, at)
    horizon = min(2 * degradation.stay_chances().size, _MOST_LISTED_STEPS)
    rows_before = np.cumsum(np.bincount(rows["owner"]))[rows["owner"]]
    with naming_file(data):
        for _, part in rows.groupby(rows_before // max(1, CELLS_AT_ONCE // horizon)):
            own = covariates.loc[part.index]
            mixed = _remaining_life(life, part, own, degradation.step, horizon)
            is_vague = (mixed.mixed_mean > _VAGUE_MEAN * mixed.mean).to_numpy()
            forecast = _forecast(mixed, layout, part, _basis(model, life, part, own, is_vague))
            yield forecast if observed is None else forecast._replace(observations=observed)


def age_probabilities(
    model: StoredModel, layout: Any, data: Sources, ahead: float, *, as_of: Any = None, **options: Any
) -> pd.DataFrame:
    """The table of `Model.forecast`: row for row, but by unit for records of grades, or with `as_of`."""
    life = fitted_life(model)
    _, layout = at_workable_step(model.degradation, layout)
    rows, covariates, observed = _read(model, life, layout, data, as_of, **options)
    if observed is not None:
        rows = _by_unit(rows, "last")
    covariates = covariates.loc[rows.index]
    with naming_file(data):
        blocks = np.array_split(np.arange(len(rows)), len(rows) // _ROWS_AT_ONCE + 1)
        lives = (_remaining_life(life, rows.iloc[own], covariates.iloc[own], layout.step, 0) for own in blocks)
        working = np.concatenate([own.survival(ahead) for own in lives]).clip(max=1)
        note_unsupported(rows["unit"].to_numpy(), _basis(model, life, rows, covariates))
    if "failures" in rows:  # The probabilities are for all the units of a row, so that its count can weigh them.
        working *= np.where(rows["failures"] > 0, rows["count"] / (rows["count"] + rows["failures"]), 1)
    units = pd.Index(rows["unit"], name="unit")
    source = listed(data)[0]
    if "is_unnamed" in rows and isinstance(source, pd.DataFrame) and len(source) == len(rows):
        units = source.index if any(source.index.names) or source.index.nlevels > 1 else source.index.rename("unit")
    return pd.DataFrame(dict(zip(layout.labels, [working, 1 - working], strict=True)), units)


def _by_unit(rows: pd.DataFrame, at: str) -> pd.DataFrame:
    rows = rows.assign(owner=pd.factorize(rows["unit"])[0]).sort_values(["owner", "ages"], kind="stable")
    return rows.drop_duplicates("owner", keep="last") if at == "last" else rows


def _read(
    model: StoredModel, life: FittedLife, layout: GradeFormat, data: Sources, as_of: Any, **options: Any
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame | None]:
    """The rows, their covariates, and any records of grades. A unit has `failed`, or it worked at the age `seen`."""
    if options:
        raise DBNError(f"{min(options)} goes with a model of sensors")
    columns = AgeColumns(**model.options[AGES])
    columns = replace(columns, date_order=layout.date_order or columns.date_order)
    if not life.design.terms and holds_grades(layout, data) and (rows := _from_grades(layout, data)) is not None:
        observed = rows.sort_values("time", kind="stable").set_index(["unit", "time"])[["grade"]]
        if as_of is not None:
            moment = replace(columns, dates=False).moment(as_of, "--as-of")
            now = moment - (rows["time"] - rows["ages"]).to_numpy()
            rows = _brought_to(rows, now, False, name_of(data)).assign(time=moment)
        return rows, rows[[]], observed
    source, *others = listed(data)
    if others or any(getattr(layout, name) != getattr(model.layout, name) for name in ARRANGEMENT):
        raise DBNError("a lifetime model takes one table of ages, with the columns that it was fitted to")
    if as_of is not None and columns.installed is None:
        raise DBNError(
            "--as-of needs to know when each unit was new, and this model was fitted to ages alone. Fit it with "
            "--installed, or bring the ages in the table up to date"
        )
    table = _opened(source, columns)
    covariates = known_covariates(table, life.design, columns.date_order)
    rows = _from_register(table, columns, layout) if columns.logged else _from_ages(table, columns, layout, covariates)
    if as_of is not None:
        now = columns.as_ages(columns.moment(as_of, "--as-of") - columns.installations(table), layout.time_unit)
        rows = _brought_to(rows, now, columns.recurrent, table.path)
    elif (is_later := rows["ages"] < 0).any():
        warnings.warn(
            f"{table.path}, line {table.lines[is_later.argmax()]}: units installed after the log's end are taken "
            f"as new ({is_later.sum():,} in all)",
            stacklevel=2,
        )
    rows[["ages", "seen"]] = rows[["ages", "seen"]].clip(lower=0)
    is_in_reach = rows["failed"] | (rows["ages"] <= LONGEST_SOJOURN * (layout.step or 1))
    is_in_reach = is_in_reach.reindex(covariates.index, fill_value=True).to_numpy()
    check_rows(table, is_in_reach, f"the age is more than {LONGEST_SOJOURN:,} of the model's steps")
    return rows, covariates, None


def _opened(source: Source, columns: AgeColumns) -> TextTable:
    """The columns that tell nothing of the future need not be there."""
    needed = [] if columns.logged else [columns.time, columns.event]
    return open_table(source, list(filter(None, [*needed, columns.unit, columns.installed])), columns.unit)


def _from_ages(table: TextTable, columns: AgeColumns, layout: GradeFormat, covariates: pd.DataFrame) -> pd.DataFrame:
    def if_present(name: str | None) -> str | None:
        return name if name is not None and table.has(name) else None

    since = columns.since if columns.since in SINCE_WORDS else if_present(columns.since)
    count = columns.count if columns.tallied else if_present(columns.count)
    if count is not None and not table.has(count):
        raise FileError(f"{table.path}: there is no column {count!r}, of which {columns.event} counts the failed")
    columns = replace(columns, entry=if_present(columns.entry) if columns.unit else None, count=count, since=since)
    stated = unit_in_name(f"time {table.unit_of(columns.time)}")
    if stated and layout.time_unit not in (None, stated):
        problem = f"{columns.time} is in {in_plural(stated)}, and the model's in {layout.time_words}"
        raise FileError(f"{table.path}: {problem}; convert it")
    rows = columns.read(table, layout.time_unit, covariates)
    if columns.unit is None:
        rows = rows.assign(**_row_names(table))
    if columns.recurrent:
        rows["failed"] = False
    else:
        is_late = goes_on_after_failure(
            rows["ages"].to_numpy(), rows["failed"].to_numpy(), pd.factorize(rows["unit"])[0]
        )
        problem = (
            f"this {columns.unit} has an earlier row that failed, but the model was not fitted to recurrent failures"
        )
        check_rows(table, ~is_late, problem)
    if columns.event is None and rows["failed"].all():
        warnings.warn(
            f"{table.path}: as in the fit, every row is taken for a failure, and has no life left. For running units, "
            "fit with --event, or give records with the columns unit, time and grade (working or failed)",
            stacklevel=2,
        )
    rows["seen"] = rows["ages"]
    if columns.count is None:
        return rows.drop(columns="count")
    if columns.tallied:
        rows["count"] -= rows["failures"] * ~rows["failed"]
    return rows


def _row_names(table: TextTable) -> dict[str, Any]:
    """Those in a column `unit` that tells all rows apart, or else their numbers from 1."""
    if list(map(plain, table.header)).count("unit") == 1:
        codes, names = table.coded("unit")
        if len(set(names) - {""}) == len(codes):
            return {"unit": np.array(names, dtype=object)[codes]}
    return {"unit": (np.arange(len(table.lines)) + 1).astype(str), "is_unnamed": True}


def _from_register(table: TextTable, columns: AgeColumns, layout: GradeFormat) -> pd.DataFrame:
    register = Register.read(table, columns)
    ends = register.units.str.casefold().map(dict(columns.ended)).to_numpy(dtype=float)
    failed = ends > register.installed  # One that was laid again since is another unit.
    ages = columns.as_ages(np.where(failed, ends, cast(float, columns.until)) - register.installed, layout.time_unit)
    return pd.DataFrame({"unit": register.units, "ages": ages, "seen": ages, "failed": failed})


def _from_grades(layout: GradeFormat, data: Sources) -> pd.DataFrame | None:
    """A unit is new at its first record. None if its age is in doubt, or if a record does not tell its state."""
    records = advised(
        lambda **advice: replace(layout, **advice).read(replace(layout, **advice).open(data)), ARRANGEMENT
    )
    is_working = records["grade"] == layout.labels[0]
    ages = records["time"] - records.groupby("unit", observed=True)["time"].transform("min")
    is_late = goes_on_after_failure(ages.to_numpy(), ~is_working.to_numpy(), pd.factorize(records["unit"])[0])
    if records["grade"].isna().any() or (is_late & is_working).any():
        return None
    return records.assign(ages=ages, seen=ages, failed=~is_working)


def _brought_to(rows: pd.DataFrame, now: np.ndarray, recurrent: bool, path: str) -> pd.DataFrame:
    """Each unit at its age `now`, as far as that was known then. If failures recur, one on the way is repaired."""
    rows = rows.assign(now=now).sort_values("ages", kind="stable")
    is_covered = (rows["ages"] > rows["now"]).groupby(rows["unit"], observed=True).shift(fill_value=False)
    rows = rows[~is_covered].drop_duplicates("unit", keep="last")
    if later := (rows["now"] < 0).sum():
        warnings.warn(
            f"{path}: units installed after the time of --as-of are taken as new ({later:,} in all)", stacklevel=2
        )
    ages = rows["now"].clip(lower=0)
    # What a later inspection found was not known then, and a failure that it found may have come already.
    seen = rows["seen"].where(rows["ages"] <= rows["now"], rows.get("since", rows["seen"])).fillna(rows["seen"])
    seen = ages if recurrent else np.minimum(seen, ages)
    return rows.assign(ages=ages, seen=seen, failed=rows["failed"] & (rows["ages"] <= ages)).sort_index()


def _remaining_life(
    life: FittedLife, rows: pd.DataFrame, covariates: pd.DataFrame, step: float, horizon: int
) -> MixedLife:
    ages, seen = rows[["ages", "seen"]].to_numpy(dtype=float).T
    method = EXACT if life.covariance is None else _MIXED
    seen = np.where(rows["failed"], np.nan, seen)
    return MixedLife(life.components(covariates), ages, seen, step, horizon, method, life.at_estimates(covariates))


def _basis(
    model: StoredModel, life: FittedLife, rows: pd.DataFrame, covariates: pd.DataFrame, is_mean_vague: Any = False
) -> np.ndarray:
    """An answer that the fit does not support says why on its own row. A failure needs no support."""
    stored = model.options.get(FIT, {})
    is_old = rows["ages"].to_numpy() > _FAR_OLDER * stored.get("oldest", np.inf)
    doubts = {
        "fit not converged": not stored.get("converged", True),
        "few failures": stored.get("failures", np.inf) < _FEW_FAILURES,
        "uncertain mean": is_mean_vague & ~is_old,
    }
    doubt = np.select([np.broadcast_to(holds, len(rows)) for holds in doubts.values()], list(doubts), "")
    reasons = zip(life.design.unfamiliar(covariates), np.where(is_old, "age out of range", ""), doubt, strict=True)
    return np.where(rows["failed"], OBSERVED, ["; ".join(filter(None, own)) or OBSERVED for own in reasons])


def _forecast(life: MixedLife, layout: GradeFormat, rows: pd.DataFrame, basis: np.ndarray) -> Forecast:
    working, failed = layout.labels
    diagnosis = pd.DataFrame({"state": np.where(life.survival(0) >= 0.5, working, failed), "mode": 1, "basis": basis})
    if "count" in rows:
        diagnosis["count"] = rows["count"].to_numpy()
    times = rows.get("time", rows["ages"])
    keys = pd.MultiIndex.from_arrays([rows["unit"], times], names=["unit", "time"])
    sights = pd.MultiIndex.from_arrays([rows["unit"], rows["seen"]], names=["unit", "time"])
    observations = pd.DataFrame({layout.grade: np.where(rows["failed"], failed, working)}, sights)
    return Forecast.of(keys, cast(RemainingLife, life), diagnosis, observations)
