"""Duration models of inspection grades: fitting them to a file, predicting from one, and storing them."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import DBNError, FileError
from inference.internal import run_all, run_one
from networks import GDM, DurationModel, MultiModeGDM
from networks.internal import is_observed
from virmalab.models.age_table import AgeColumns
from virmalab.models.codec import decode_object
from virmalab.models.family import EM_OPTIONS, ModelFamily, StoredModel, check_options, take_options
from virmalab.models.forecast import Forecast, with_basis
from virmalab.models.grade_summary import summarise
from virmalab.models.lifetimes import AGES, at_workable_step, is_lifetime_model
from virmalab.records.advice import advised
from virmalab.records.bands import parse_cuts
from virmalab.records.cells import texts
from virmalab.records.grade_format import GradeFormat, read_confusion
from virmalab.records.record_layout import ARRANGEMENT
from virmalab.records.record_table import RecordTable
from virmalab.records.sources import Sources, name_of, naming_file
from virmalab.records.unused import note_unused

_OWNERS: dict[str, type[GDM] | type[MultiModeGDM]] = {"gdm": GDM, "gdm-cstd": MultiModeGDM}
_USUAL_LAYOUT = GradeFormat("unit", "time", "grade", None, (), (), (), None)
_LAYOUT_OPTIONS = ("unit", "time", "repair", "step", "time_unit", "date_order", "time_from", "repeats", "bands")
_LISTS = ("columns", "states", "failed", "missing")
_OPTIONS = {"sojourn", "first_seen"}
_MODE_OPTIONS = {"modes", "criterion", "switching"}
CELLS_AT_ONCE = 10**7
_STORED = ("states", "jumps", "confusion", "entry", "new_share", "longest_stay")
_STORED_OF_MODES = ("weights", "switching", "form", "running_weights")


class Grades(ModelFamily):
    kinds = _OWNERS

    def fit(self, data: Sources, kind: str, scheduler: str | None, **options: Any) -> StoredModel:
        given = {name: options.pop(name) for name in _LAYOUT_OPTIONS + _LISTS if name in options}
        confusion = options.pop("confusion", None)
        if kind == "gdm" and (extra := _MODE_OPTIONS.intersection(options)):
            raise DBNError(f"{min(extra)} goes with the model gdm-cstd")
        check_options(options, _OPTIONS | _MODE_OPTIONS | EM_OPTIONS, kind)
        layout, table, records = advised(lambda **advice: _read(data, given | advice))
        matrix = confusion if confusion is None or name_of(confusion) == "learn" else read_confusion(confusion, layout)
        assumed = {} if layout.repair else {"repair": "only a better grade is taken for a repair"}
        notes = note_unused(table, layout.columns, assumed)
        with naming_file(data):
            inspections = layout.inspections(records)
            result = run_one(partial(_OWNERS[kind].fit, inspections, confusion=matrix, **options), scheduler)
        layout = replace(layout, step=result.model.step, usual_step=result.model.usual_step)
        summary = "\n".join([summarise(result, layout, table.account), *notes])
        return StoredModel(result.model, layout, summary=summary, kind=kind)

    def forecasts(
        self, model: DurationModel, layout: GradeFormat, data: Sources, at: str, scheduler: str | None, **options: Any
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

    def contents(self, fitted: StoredModel) -> dict[str, Any]:
        model = fitted.degradation
        if isinstance(model, GDM):
            stored = _arrays(model, _STORED) | {"sojourn": model.sojourn}
        else:
            modes = [{"name": name, "sojourn": own} for name, own in model.modes.items()]
            stored = _arrays(model, _STORED + _STORED_OF_MODES) | {"modes": modes}
        options = {"options": dict(fitted.options)} if fitted.options else {}
        return {"layout": asdict(fitted.layout), "model": stored, **options}

    def restore(self, document: dict[str, Any]) -> tuple[DurationModel, GradeFormat, bool]:
        keys, stored = document["layout"], document["model"]
        keys = keys | {"bands": parse_cuts(keys.get("bands", ()))}
        layout = GradeFormat(**keys | {name: texts(keys[name]) for name in ("states", "failed", "missing")})
        values = {name: stored[name] for name in _STORED}
        values |= {"step": layout.step or 1, "time_unit": layout.time_unit, "usual_step": layout.usual_step}
        if document["kind"] == "gdm":
            values["sojourn"] = list(decode_object(stored["sojourn"]))
        else:
            values["modes"] = {mode["name"]: list(decode_object(mode["sojourn"])) for mode in stored["modes"]}
            values |= {name: stored[name] for name in _STORED_OF_MODES}
        model = _OWNERS[document["kind"]](**values)
        if AGES in document.get("options", {}):
            AgeColumns(**document["options"][AGES])  # A damaged file is refused now, not when it is used.
        return model, layout, layout.labels == tuple(model.states)


def _read(data: Sources, options: dict[str, Any]) -> tuple[GradeFormat, RecordTable, pd.DataFrame]:
    """The layout with all that the table tells of it, that table, and its records."""
    keys = take_options(options, _LAYOUT_OPTIONS + _LISTS, _LISTS)
    if len(names := keys.pop("columns", ()) or ("grade",)) != 1:
        raise DBNError(f"a duration model reads one column of grades, not {len(names)}")
    bands = keys.pop("bands", None)
    layout = replace(_USUAL_LAYOUT, grade=names[0], bands=() if bands is None else parse_cuts(bands), **keys)
    table = layout.open(data)
    layout = layout.completed(table)
    with naming_file(data):
        return layout, table, layout.read(table)


def _arrays(model: DurationModel, names: Sequence[str]) -> dict[str, Any]:
    return {name: np.asarray(getattr(model, name)) for name in names}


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
