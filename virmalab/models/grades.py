"""Duration models of inspection grades: fitting them to a file, and storing them."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import DBNError, EvidenceError
from inference.internal import run_one, whole_number
from networks import GDM, DurationModel, MultiModeGDM
from networks.internal import LEARNED_CONFUSIONS, Errors, FittedLife, Quantity, Speeds
from virmalab.models.age_table import AgeColumns
from virmalab.models.codec import decode_object
from virmalab.models.family import EM_OPTIONS, ModelFamily, StoredModel, check_options, take_options
from virmalab.models.forecast import Forecast
from virmalab.models.grade_forecasts import grade_forecasts
from virmalab.models.grade_summary import summarise
from virmalab.models.lifetimes import AGES, FIT
from virmalab.records.advice import advised
from virmalab.records.bands import parse_cuts
from virmalab.records.cells import texts
from virmalab.records.covariate_table import covariate_names
from virmalab.records.grade_format import GradeFormat, read_confusion
from virmalab.records.record_table import RecordTable
from virmalab.records.sources import Sources, listed, name_of, naming_file
from virmalab.records.unused import note_unused

_OWNERS: dict[str, type[GDM] | type[MultiModeGDM]] = {"gdm": GDM, "gdm-cstd": MultiModeGDM}
_USUAL_LAYOUT = GradeFormat("unit", "time", "grade", None, (), (), (), None)
_LAYOUT_OPTIONS = (
    *("unit", "time", "repair", "step", "time_unit", "date_order", "time_from", "repeats", "bands"),
    *("installed", "exact_failures", "exact_first_grades", "covariates"),
)
_LISTS = ("columns", "states", "failed", "missing")
_OPTIONS = {"sojourn", "first_seen"}
_MODE_OPTIONS = {"modes", "criterion", "switching"}
_STORED = ("states", "jumps", "confusion", "entry", "new_share", "longest_stay")
_STORED_IF_LEARNED = ("untouched_share", "relapse_share", "unmarked_repairs")
_FITTED: dict[str, Any] = {"speeds": Speeds, "errors": Errors}
_STORED_OF_MODES = ("weights", "switching", "form", "running_weights")


class Grades(ModelFamily):
    kinds = _OWNERS

    def fit(self, data: Sources, kind: str, scheduler: str | None, **options: Any) -> StoredModel:
        given = {name: options.pop(name) for name in _LAYOUT_OPTIONS + _LISTS if name in options}
        confusion = options.pop("confusion", None)
        if kind == "gdm" and (extra := _MODE_OPTIONS.intersection(options)):
            raise DBNError(f"{min(extra)} goes with the model gdm-cstd")
        check_options(options, _OPTIONS | _MODE_OPTIONS | EM_OPTIONS, kind)
        layout, table, records = advised(lambda **advice: read_grades(data, given | advice))
        is_given = confusion is not None and name_of(confusion) not in LEARNED_CONFUSIONS
        matrix = read_confusion(confusion, layout) if is_given else confusion
        assumed = {} if layout.repair else {"repair": "only a better grade is taken for a repair"}
        notes = note_unused(table, layout.columns, assumed)
        with naming_file(data):
            inspections = layout.inspections(records)
            _check_some_age(layout, records)
            result = run_one(partial(_OWNERS[kind].fit, inspections, confusion=matrix, **options), scheduler)
        layout = replace(layout, step=result.model.step, usual_step=result.model.usual_step)
        summary = "\n".join([summarise(result, layout, table.account), *notes])
        if result.effects is None:
            return StoredModel(result.model, layout, summary=summary, kind=kind)
        effects = {FIT: {"effects": json.loads(result.effects.to_json(orient="records", double_precision=15))}}
        return StoredModel(result.model, _with_kinds(layout, result.model), summary=summary, kind=kind, options=effects)

    def forecasts(
        self, model: DurationModel, layout: GradeFormat, data: Sources, at: str, scheduler: str | None, **options: Any
    ) -> Iterator[Forecast]:
        return grade_forecasts(model, layout, data, at, scheduler, **options)

    def contents(self, fitted: StoredModel) -> dict[str, Any]:
        model = fitted.degradation
        if isinstance(model, GDM):
            stored = _arrays(model, _STORED) | {"sojourn": model.sojourn}
        else:
            modes = [{"name": name, "sojourn": own} for name, own in model.modes.items()]
            stored = _arrays(model, _STORED + _STORED_OF_MODES) | {"modes": modes}
        if model.untouched_share != 1 or model.relapse_share or model.unmarked_repairs is not None:
            stored |= _arrays(model, _STORED_IF_LEARNED)
        stored |= {name: one.to_json() for name in _FITTED if (one := getattr(model, name)) is not None}
        options = {"options": dict(fitted.options)} if fitted.options else {}
        return {"layout": asdict(fitted.layout), "model": stored, **options}

    def restore(self, document: dict[str, Any]) -> tuple[DurationModel, GradeFormat, bool]:
        keys, stored = document["layout"], document["model"]
        keys = keys | {"bands": parse_cuts(keys.get("bands", ()))}
        keys |= {name: tuple(keys.get(name, ())) for name in ("covariates", "categories", "quantities")}
        layout = GradeFormat(**keys | {name: texts(keys[name]) for name in ("states", "failed", "missing")})
        values = {name: stored[name] for name in _STORED}
        values["longest_stay"] = whole_number("longest_stay", values["longest_stay"])
        values |= {name: stored[name] for name in _STORED_IF_LEARNED if name in stored}
        values |= {name: kind.from_json(stored[name]) for name, kind in _FITTED.items() if name in stored}
        values |= {"step": layout.step or 1, "time_unit": layout.time_unit, "usual_step": layout.usual_step}
        if document["kind"] == "gdm":
            values["sojourn"] = list(decode_object(stored["sojourn"]))
        else:
            values["modes"] = {mode["name"]: list(decode_object(mode["sojourn"])) for mode in stored["modes"]}
            values |= {name: stored[name] for name in _STORED_OF_MODES}
        model = _OWNERS[document["kind"]](**values)
        if model.errors is not None:
            model.errors.check(model)
        if AGES in document.get("options", {}):
            AgeColumns(**document["options"][AGES])  # A damaged file is refused now, not when it is used.
            FittedLife.from_json(values["sojourn"][0], document["options"].get(FIT, {}))
        return model, layout, layout.labels == tuple(model.states)


def read_grades(data: Sources, options: dict[str, Any]) -> tuple[GradeFormat, RecordTable, pd.DataFrame]:
    """The layout with all that the table tells of it, that table, and its records."""
    keys = take_options(options, _LAYOUT_OPTIONS + _LISTS, _LISTS)
    if len(names := keys.pop("columns", ()) or ("grade",)) != 1:
        raise DBNError(f"a duration model reads one column of grades, not {len(names)}")
    bands = keys.pop("bands", None)
    keys["covariates"], keys["categories"] = covariate_names(keys.get("covariates"), listed(data)[0])
    layout = replace(_USUAL_LAYOUT, grade=names[0], bands=() if bands is None else parse_cuts(bands), **keys)
    table = layout.open(data)
    layout = layout.completed(table)
    with naming_file(data):
        return layout, table, layout.read(table)


def _with_kinds(layout: GradeFormat, model: DurationModel) -> GradeFormat:
    """Further records must be read as those of the fit were, whatever their own cells hold."""
    assert model.speeds is not None
    numbers = {term.name for term in model.speeds.design.terms if isinstance(term, Quantity)}
    quantities = tuple(name for name in layout.covariates if name in numbers)
    return replace(
        layout, quantities=quantities, categories=tuple(name for name in layout.covariates if name not in numbers)
    )


def _check_some_age(layout: GradeFormat, records: pd.DataFrame) -> None:
    if layout.installed is not None and not (records["installed"] <= records["time"]).any():
        raise EvidenceError(
            f"{layout.installed} gives no record an age, since it is empty or later than the {layout.time}; it must "
            "say when the unit was new, on the same clock"
        )


def _arrays(model: DurationModel, names: Sequence[str]) -> dict[str, Any]:
    return {name: np.asarray(getattr(model, name)) for name in names}
