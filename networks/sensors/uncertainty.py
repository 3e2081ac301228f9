"""The errors of a sensor model's figures, and the draws that widen its remaining lives."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from math import prod
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from dbn_engine import DBNError
from dbn_engine.internal import Discrete, Duration, SojournTime
from inference import FittedDBN
from inference.internal import Range, Uncertainty, network_at, uncertainty_of
from networks.doubt import DRAWS, NEGLIGIBLE_SHARE
from networks.sensors.histories import Histories
from networks.sensors.model import Figures, SensorFit, SensorModel
from networks.sojourn_times import mean_steps

Model = TypeVar("Model", bound=SensorModel)
_LEVEL = 0.95
_USUAL_PARAMETERS, _LITTLE_WORK = 250, 1e6
"""Each parameter costs a pass over the records. More than these are allowed while that is few steps in all."""
_MOST_WORK = 1e10
"""In parameters, times steps, times hidden states. It takes about a minute."""
_PROBED_UNITS = 4
_OF_ROUNDING = 1 / 12
_FURTHEST, _MOST_HALVINGS = 3, 6


def with_em_errors(
    result: SensorFit[Model], histories: Histories, fitted: FittedDBN, model_of: Callable[[FittedDBN], Model]
) -> SensorFit[Model]:
    """`model_of` makes the result's model from the fitted network, or from one like it."""
    count = fitted.report.free_parameters
    if count > max(_USUAL_PARAMETERS, _LITTLE_WORK / len(histories.values)):
        return without_errors(result, f"those of {count:,} parameters would take many times as long as the fit")
    states = prod(len(one.domain) for one in fitted.variables.values() if isinstance(one, Discrete))
    if count * len(histories.values) * states > _MOST_WORK:
        return without_errors(result, "they would take minutes, unless the step is longer or the states are fewer")
    try:
        uncertainty = uncertainty_of(fitted)
    except DBNError as error:
        return without_errors(result, str(error))
    return with_errors(result, histories, uncertainty, lambda vector: model_of(network_at(fitted, vector)))


def without_errors(result: SensorFit[Model], reason: str) -> SensorFit[Model]:
    note = f"There are no standard errors: {reason}. Remaining lives take the fitted figures as known."
    return replace(result, notes=(note,))


def with_errors(
    result: SensorFit[Model], histories: Histories, uncertainty: Uncertainty, model_at: Callable[[np.ndarray], Model]
) -> SensorFit[Model]:
    """`model_at` makes the model at a vector of the uncertainty's coordinates."""
    figures = result.model._figures()
    ranges = np.array([kind for _, kind in figures.values()])
    table = uncertainty.errors_of(lambda vector: _numbers(model_at(vector)), ranges, _LEVEL)
    table.index = pd.Index(list(figures), name="figure")
    notes = [*uncertainty.cautions, *uncertainty.notes]
    if np.isinf(table["std_error"]).any():
        notes.append(
            "A figure with an infinite error is not determined by the records, and predictions take it as it is."
        )
    try:
        vectors = uncertainty.vectors(DRAWS, np.random.default_rng(0), lambda vector: model_at(vector)._life_proxies())
        model = result.model._with_draws([_within_reach(model_at, one, table, ranges) for one in vectors])
        matters = _share_of_doubt(model, histories) >= NEGLIGIBLE_SHARE
    except DBNError as error:
        notes.append(f"Remaining lives leave these errors out, since a model drawn from them fails: {error}")
        return replace(result, estimates=table, notes=tuple(notes))
    if matters:
        notes.append(f"Remaining lives allow for these errors: they mix {DRAWS} draws of the model.")
    else:
        notes.append("Remaining lives leave these errors out, since they would widen an interval by less than 2%.")
    return replace(result, model=model if matters else result.model, estimates=table, notes=tuple(notes))


def sojourn_figures(sojourn: SojournTime, name: str, step: float) -> Figures:
    """The parameters of a family, in steps, and the mean in the records' unit of time."""
    numbers = vars(sojourn) if isinstance(sojourn, Duration) else {}
    figures = {f"{field} of the {name} in steps": (number, Range.of(field)) for field, number in numbers.items()}
    return figures | {f"mean {name}": (mean_steps(sojourn) * step, Range.POSITIVE)}


def _numbers(model: SensorModel) -> np.ndarray:
    return np.array([number for number, _ in model._figures().values()], dtype=float)


def _within_reach(model_at: Callable[[np.ndarray], Any], vector: np.ndarray, table: pd.DataFrame, ranges: Any) -> Any:
    """A mean sojourn time is 1 over a probability, so a draw of that near 0 would swamp the mean of so few."""
    estimates, errors = table[["estimate", "std_error"]].to_numpy().T
    is_bounded = (ranges == Range.POSITIVE) & np.isfinite(estimates) & (estimates > 0) & (errors > 0)
    limits = np.log(estimates[is_bounded]) + _FURTHEST * errors[is_bounded] / estimates[is_bounded]
    for share in 0.5 ** np.arange(_MOST_HALVINGS):
        model = model_at(share * vector)
        if (np.log(_numbers(model)[is_bounded]) <= limits).all():
            break
    return model


def _share_of_doubt(model: SensorModel, histories: Histories) -> float:
    """The variance of the mean life among the draws, over that within one: the most, along a few of the histories."""
    some = histories.take(histories.order[:: -(-len(histories.units) // _PROBED_UNITS)])
    rows = np.flatnonzero(np.isin(some.places[1], np.append(0, some.lengths // 2)) & ~some.has_failed)
    with warnings.catch_warnings(action="ignore"):  # They are for the user's own predictions.
        means, variances = zip(*(draw._life_moments(some, rows) for draw in model.draws), strict=True)
    return float(np.max(np.var(means, axis=0) / (np.mean(variances, axis=0) + _OF_ROUNDING)))
