"""The unit that a fitted model stands for in a study: one with given covariates, or else the average one."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from dbn_engine import DBNError, FileError
from dbn_engine.internal import suggest
from networks.internal import Design, Quantity, at_step
from virmalab.models.lifetimes import FIT, degradation_for
from virmalab.models.model import Model
from virmalab.records.covariate_table import known_covariates
from virmalab.records.record_layout import RecordKeys
from virmalab.study.keys.component import AnyWear, Start, Wear, degradation_of, fitted_of, with_degradation
from virmalab.study.keys.schema import check_name

NOT_KNOWN = ""


def design_of(wear: Wear) -> Design:
    """The covariates that its model was fitted with. There may be none."""
    model = fitted_of(wear)
    is_of_grades = isinstance(model, Model) and wear.sensors is None
    return Design.from_json(model.options.get(FIT, {}).get("covariates", []) if is_of_grades else [])


def for_its_unit(key: str, wear: AnyWear) -> tuple[AnyWear, list[str]]:
    """The wear with its covariates taken into its model, and notes on what that had to assume."""
    design = design_of(wear)
    if not design.names:
        if wear.covariates:
            raise ValueError(f"{key}.covariates: its model was fitted with none; fit it with --covariates")
        return wear, []
    given = wear.covariates or {}
    for name in given:
        check_name(f"{key}.covariates", name, design.names, "covariate of its model")
    start = getattr(wear, "start", None)
    if len(given) < len(design.names) and start is not None and start.records is not None:
        given = _recorded(fitted_of(wear), design, start, given) | given
    if not given:
        return wear, [
            f"{key}: it stands for the average unit that its model was fitted to, since it gives no covariates "
            f"({', '.join(design.names)})"
        ]
    if lacking := [name for name in design.names if name not in given]:
        raise ValueError(
            f'{key}.covariates: its model also needs {", ".join(lacking)}; write {lacking[0]} = "" if that is not known'
        )
    for term in design.terms:
        try:
            Design([term]).matrix(pd.DataFrame([given]))
        except DBNError:
            raise ValueError(f"{key}.covariates.{term.name}: should be a number, not {given[term.name]!r}") from None
    return with_covariates(wear, given), [f"{key}: {doubt}" for doubt in doubts_about(design, given)]


def with_covariates(wear: AnyWear, covariates: dict[str, Any]) -> AnyWear:
    with warnings.catch_warnings(action="ignore"):  # `doubts_about` says more.
        return at_its_step(wear, degradation_for(fitted_of(wear), covariates), covariates=covariates)


def at_its_step(wear: AnyWear, model: Any, **changes: Any) -> AnyWear:
    """A copy that wears by another model from the same fit, converted as its own was."""
    step = degradation_of(wear).step
    return with_degradation(wear, model if model.step == step else at_step(model, step), **changes)


def doubts_about(design: Design, covariates: Mapping[str, Any]) -> Iterator[str]:
    """Where a unit is unlike those of the fit."""
    for term in design.terms:
        value = covariates[term.name]
        if not (reason := Design([term]).unfamiliar(pd.DataFrame([covariates]))[0]):
            continue
        if reason.startswith("missing"):
            yield f"its {term.name} is not known, so the model's allowance for a missing value is used"
        elif isinstance(term, Quantity):
            yield (
                f"its {term.name} of {value} is unlike those of the fit, which run from {term.low:g} to {term.high:g}, "
                "so its wear is an extrapolation"
            )
        else:
            known = suggest(str(value), filter(None, vars(term)["labels"]))
            yield f"its {term.name} {value!r} is unlike those of the fit, so it counts as an average one; {known}"


def _recorded(model: Any, design: Design, start: Start, given: Mapping[str, Any]) -> dict[str, Any]:
    """The unit's last known value of each other covariate that its records have a column for."""
    found = {}
    for term in (term for term in design.terms if term.name not in given):
        layout = replace(model.layout, others=(term.name,))
        try:
            table = layout.open(start.records)
            if not table.has(term.name):
                continue
        except FileError:  # If more is wrong than a missing column, reading the start says so.
            continue
        try:
            keys = RecordKeys(layout, table)
            values = known_covariates(table, Design([term]), layout.date_order)[term.name]
        except FileError as error:
            raise ValueError(str(error)) from None
        rows = pd.DataFrame({"unit": keys.units, "time": keys.times, "value": values})
        own = rows[rows["unit"] == start.unit].sort_values("time", kind="stable")["value"]
        is_known = [not reason.startswith("missing") for reason in Design([term]).unfamiliar(own.to_frame(term.name))]
        found[term.name] = own[is_known].iloc[-1] if any(is_known) else NOT_KNOWN
    return found
