"""Fits any kind of sensor model with an outlier state, and notes how well it explains its training units.

A kind supplies `SensorModel._log_likelihoods`, and if it can `_noise_variances`. Its `fit` then goes through
`fit_robustly`, and its `network` through `SensorModel._with_outlier_state`. Its queries, `_outliers` and `_marks` need
nothing more. A kind that deals with outliers in its own way calls only `with_usual_fit`, which serves `_marks`.
Like draws, what these add is lost by `dataclasses.replace`, so they come last.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from dbn_engine import DBNError
from networks.sensors.checks import check_histories
from networks.sensors.histories import Histories
from networks.sensors.model import SensorFit, SensorModel
from networks.sensors.outliers import Likelihoods, OutlierState, as_mask, or_impossible, without
from networks.sensors.suspects import find_suspects, usual_reach
from networks.sensors.usual_fit import UsualFit

Model = TypeVar("Model", bound=SensorModel)
Learn = Callable[[Histories, Model | None], SensorFit[Model]]
"""A fit that takes no observation for an outlier. Given a model, it may keep the settings that were chosen for that."""
_RARE = 1e-3
"""The least probability of an outlier. Clean training records do not show that later ones will be."""
_LEAST_REACH = 4
"""In standard deviations of the model's own noise. Nearer than that, no observation is likelier an outlier."""
_COMMON = 0.01
_FEW, _GROSS = 3, 4
_LEAST_LEFT = 10
"""Observations of a sensor. With fewer, nothing tells which of them is the wild one."""


def fit_robustly(
    histories: Histories, learn: Learn[Model], *, may_be_states: bool = False, has_marks: bool = True
) -> SensorFit[Model]:
    """EM with each outlier state at its likeliest, from a start at which the suspects are outliers.

    With `may_be_states`, suspects that are common may be visits to a state, so a start with none is tried too.
    Without `has_marks` the fit is quicker, and no history is found to be unusual.
    """
    check_histories(histories)
    if histories.labels:
        result = learn(histories, None)
        return replace(result, model=with_usual_fit(result.model, histories)) if has_marks else result
    is_seen = ~np.isnan(histories.values)
    reach = usual_reach(histories)
    suspects = _first_outliers(histories, reach)
    suspects &= (is_seen & ~suspects).sum(axis=0) >= _LEAST_LEFT
    result, outliers = _from_start(histories, learn, reach, suspects)
    if may_be_states and outliers.any(axis=1).sum() > _COMMON * is_seen.any(axis=1).sum():
        result, outliers = _or_with_none(histories, learn, reach, (result, outliers))
    if has_marks:
        result = replace(result, model=with_usual_fit(result.model, without(histories, outliers)))
    if not outliers.any():
        return result
    note = (
        f"{outliers.sum():,} of {is_seen.sum():,} observations are likelier outliers than not. The fit takes each "
        "outlier state at its likeliest, so they count for nothing in it."
    )
    return replace(result, notes=(*result.notes, note))


def with_usual_fit(model: Model, histories: Histories, likelihoods: Likelihoods | None = None) -> Model:
    """The model with what `_marks` needs to know of these training histories, which have its sensors in its order."""
    scales = np.ones(1) if histories.labels else _reach_of(model, usual_reach(histories))
    with warnings.catch_warnings(action="ignore"):  # They are for the user's own predictions.
        return model._with_checks(_usual_fit=UsualFit.of(histories, scales, likelihoods or model._log_likelihoods))


def _first_outliers(histories: Histories, reach: np.ndarray) -> np.ndarray:
    """Many suspects in one unit show that its sensor is noisy, which the fit must see. There only gross ones count."""
    everywhere = np.full(len(reach), np.inf)
    suspects, gross = (
        as_mask(histories, find_suspects(histories, factor * reach, -everywhere, everywhere)) for factor in (1, _GROSS)
    )
    counts = np.add.reduceat(suspects.astype(np.int64), histories._firsts)
    return np.where(counts[histories.places[0]] > _FEW, gross, suspects)


def _reach_of(model: SensorModel, reach: np.ndarray) -> np.ndarray:
    least = _LEAST_REACH * np.sqrt(model._noise_variances())
    return np.where(np.isfinite(least), np.maximum(reach, least), 0.0)


def _from_start(
    histories: Histories, learn: Learn[Model], reach: np.ndarray, start: np.ndarray
) -> tuple[SensorFit[Model], np.ndarray]:
    """The fit and its outliers. It is learned again if the model explains some that the start took for outliers."""
    result = learn(without(histories, start), None)
    state = _state_of(result.model, histories, reach, start)
    with warnings.catch_warnings(action="ignore"):  # The first fit has given them.
        outliers = state.marked(histories, result.model._log_likelihoods) & start if start.any() else start
        if (outliers != start)[:, np.isfinite(result.model._noise_variances() + reach)].any():
            result = replace(learn(without(histories, outliers), result.model), selection=result.selection)
    state = _state_of(result.model, histories, reach, outliers)
    return replace(result, model=result.model._with_checks(_outlier_state=state)), outliers


def _state_of(model: SensorModel, histories: Histories, reach: np.ndarray, outliers: np.ndarray) -> OutlierState:
    reach = _reach_of(model, reach)
    share = outliers[:, reach > 0].sum() / max((~np.isnan(histories.values[:, reach > 0])).sum(), 1)
    values = without(histories, outliers).values
    low, high = np.nan_to_num([np.fmin.reduce(values), np.fmax.reduce(values)])
    return OutlierState(max(share, _RARE), low, high, reach)


def _or_with_none(
    histories: Histories, learn: Learn[Model], reach: np.ndarray, first: tuple[SensorFit[Model], np.ndarray]
) -> tuple[SensorFit[Model], np.ndarray]:
    """The likelier of the first fit and one from a start with no outlier."""

    def log_likelihood(run: tuple[SensorFit[Model], np.ndarray]) -> float:
        model, outliers = run[0].model, run[1]
        state = model._outlier_state
        assert state is not None
        of_wear = or_impossible(model._log_likelihoods, without(histories, outliers)).sum()
        of_outliers = state.log_odds(histories.values[outliers], np.nonzero(outliers)[1]).sum()
        return of_wear + of_outliers + np.log1p(-state.probability) * (~np.isnan(histories.values)).sum()

    with warnings.catch_warnings(action="ignore"):
        try:
            return max(first, _from_start(histories, learn, reach, np.zeros_like(first[1])), key=log_likelihood)
        except DBNError:
            return first
