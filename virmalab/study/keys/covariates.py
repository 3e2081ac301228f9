"""The unit that a fitted model stands for in a study: one with given covariates, or else the average one."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from dbn_engine import DBNError, FileError
from dbn_engine.internal import suggest
from networks.internal import Design, Quantity, at_step, carried
from virmalab.models.lifetimes import FIT, degradation_for
from virmalab.models.model import Model
from virmalab.study.keys.component import (
    NO_COVARIATES,
    AnyWear,
    Start,
    Wear,
    degradation_of,
    fitted_of,
    with_degradation,
)
from virmalab.study.keys.schema import check_name

NOT_KNOWN = ""


def design_of(wear: Wear) -> Design:
    """The covariates that its model was fitted with. There may be none."""
    model = fitted_of(wear)
    if not isinstance(model, Model) or wear.sensors is not None:
        return Design([])
    if model.degradation.speeds is not None:
        return model.degradation.speeds.design
    return Design.from_json(model.options.get(FIT, {}).get("covariates", []))


def for_its_unit(key: str, wear: AnyWear) -> tuple[AnyWear, list[str]]:
    """The wear with its covariates taken into its model, and notes on what that had to assume."""
    design = design_of(wear)
    if not design.names:
        if wear.covariates:
            raise ValueError(f"{key}.covariates: its model was fitted with none; fit it with --covariates")
        return wear, []
    model = fitted_of(wear)
    given = wear.covariates or {}
    for name in given:
        check_name(f"{key}.covariates", name, design.names, "covariate of its model")
    start = getattr(wear, "start", None)
    if start is not None and start.records is not None:
        found = {term.name: _recorded(model, start, term) for term in design.terms if term.name not in given}
        given = {name: value for name, value in found.items() if value is not None} | given
    if not given:
        average = at_its_step(wear, replace(model.degradation, speeds=None, errors=None))
        names = ", ".join(design.names)
        return average, [f"{key}: it stands for the average unit of the fit, since it gives no covariates ({names})"]
    if vintage := _vintage_of(model):
        given = given | {vintage: given.get(vintage, NOT_KNOWN)}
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


def _recorded(model: Any, start: Start, term: Any) -> Any:
    """The unit's last known value in its records; None if they have no such column, or no such unit."""
    names = () if term.name == _vintage_of(model) else (term.name,)
    kinds = {"quantities": names} if isinstance(term, Quantity) else {"categories": names}
    layout = replace(model.layout, **NO_COVARIATES | {"covariates": names} | kinds)
    try:
        table = layout.open(start.records)
    except FileError:  # If more is wrong than a missing column, reading the start says so.
        return None
    if not all(map(table.has, names)):
        return None
    try:
        records = layout.read(table)
    except FileError as error:
        raise ValueError(str(error)) from None
    own = records[records["unit"] == start.unit].sort_values("time", kind="stable")
    if own.empty or not (names or "installed" in own):
        return None
    values = own[carried(term.name)] if names else model.degradation.lives(layout.inspections(own)).current["vintage"]
    return values.dropna().tolist()[-1] if values.notna().any() else NOT_KNOWN


def _vintage_of(model: Model) -> str | None:
    """The name of the covariate that a fit makes of the time of installation, if it did."""
    speeds = model.degradation.speeds
    return None if speeds is None else speeds.vintage
