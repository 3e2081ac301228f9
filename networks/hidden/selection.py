"""Chooses the size of a hidden model, and how far to trust its observations."""

from dataclasses import fields, replace
from functools import cache
from typing import Any

import numpy as np

from dbn_engine import ModelError
from inference import FittedDBN
from networks.hidden.learning import Fitter, Learned
from networks.hidden.model import MultiBranch
from networks.hidden.starts import ModelSpec
from networks.sensors.checks import check_learnable, with_lives
from networks.sensors.histories import Histories
from networks.sensors.model import SensorFit, fitted_to
from networks.sensors.robust import fit_robustly
from networks.sensors.search import Search, Settings, held_out_score, split, usable_criterion
from networks.sensors.uncertainty import with_em_errors
from networks.sojourn_times import checked_family

TEMPERS = (1.0, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001)
_STATES = {"cv": (3, 5, 8, 12, 18, 27), "bic": (2, 3, 4, 5, 6, 7, 8, 10, 12, 15)}
_MOST_TIMED_STATES = 12
_UNITS_A_BRANCH = 3


def select_model(
    histories: Histories, given: Settings, sojourn: str | None, criterion: str, options: dict[str, Any]
) -> SensorFit[MultiBranch]:
    """`given` has the states, components, modes and temper, with None for each that is to be chosen."""
    check_learnable(histories)
    family = None if sojourn is None else checked_family(sojourn)

    def learn(seen: Histories, like: MultiBranch | None) -> SensorFit[MultiBranch]:
        return _select(seen, given if like is None else _settings_of(like), family, criterion, options)

    may_be_states = options.get("topology") == "ergodic" or given["components"] != 1
    return fit_robustly(with_lives(histories), learn, may_be_states=may_be_states)


def _settings_of(model: MultiBranch) -> Settings:
    states, components = model.branches[0].readings.form[:2]
    return {"states": states, "components": components, "modes": len(model.branches), "temper": model.temper}


def _select(
    histories: Histories, given: Settings, family: str | None, criterion: str, options: dict[str, Any]
) -> SensorFit[MultiBranch]:
    form = {field.name: options[field.name] for field in fields(ModelSpec) if field.name in options}
    options = {name: value for name, value in options.items() if name not in form}
    criterion = usable_criterion(criterion, histories)
    choices = _choices(histories, criterion, family, ModelSpec(1, **form).order, given)
    whole = Fitter(histories, options, keeps_sources=True)
    threshold = histories.threshold if form.get("order") and histories.ends_at_threshold else None
    common: dict[str, Any] = fitted_to(histories) | {"threshold": threshold}
    folds = split(histories) if criterion == "cv" else []
    fitters = [Fitter(histories.take(units), options) for units, _ in folds]

    @cache
    def learn(spec: ModelSpec) -> Learned:
        return whole.markov(spec) if family is None else whole.semi_markov(spec, family)

    @cache
    def learn_folds(spec: ModelSpec) -> list[MultiBranch]:
        """A semi-Markov model is judged by its start, with gamma sojourn times, since EM on it is slow."""
        return [(one.markov(spec) if family is None else one.semi_markov_start(spec, "gamma"))[0] for one in fitters]

    def spec_of(settings: Settings) -> ModelSpec:
        return ModelSpec(settings["states"], settings["components"], settings["modes"], **form)

    def score(settings: Settings) -> float:
        if criterion == "bic":
            return learn(spec_of(settings))[1].bic
        models = [replace(one, temper=settings["temper"], **common) for one in learn_folds(spec_of(settings))]
        return held_out_score(models, [test for _, test in folds])

    search = Search(score, criterion)
    settings = {name: values[0] for name, values in choices.items()}
    patience = {"temper": 1, "states": 2, "components": 1, "modes": 1 if family is None else 3}
    for name in [*patience, "temper"]:
        settings = search.improve(settings, name, choices[name], patience[name])
    return _result(learn(spec_of(settings)), common | {"temper": settings["temper"]}, histories, search)


def _result(learned: Learned, given: dict[str, Any], histories: Histories, search: Search) -> SensorFit[MultiBranch]:
    """`given` has the model's fields that EM does not learn."""
    assert learned.source is not None
    fitted, read = learned.source

    def model_of(network: FittedDBN) -> MultiBranch:
        return replace(read(network), **given)

    result = with_em_errors(SensorFit(model_of(fitted), learned.report, search.table), histories, fitted, model_of)
    if result.estimates is None or given["temper"] == 1:
        return result
    caution = (
        "The errors take observations as independent. The temper says that they are not, so the true ones are larger."
    )
    return replace(result, notes=(caution, *result.notes))


def _choices(histories: Histories, criterion: str, family: str | None, order: int, given: Settings) -> dict[str, Any]:
    """For each setting, the values to try in turn."""
    if histories.labels and ((given["components"] or 1) > 1 or order):
        raise ModelError("observations that are labels have no components and no lags")
    if order and given["temper"] not in (None, 1):
        raise ModelError("lags already allow for errors that persist, so they go with no temper")
    if order >= histories.lengths.max() - 1:
        raise ModelError(f"an order of {order} needs longer histories")
    known = len(histories.known_modes[0])
    if known and given["modes"] not in (None, 1, known):
        raise ModelError(f"the histories name {known} modes, so there cannot be {given['modes']}")
    length = np.median(histories.lengths)
    most = length if family is None else min(length / 2, _MOST_TIMED_STATES)
    free = {
        "states": [count for count in _STATES[criterion] if count <= most] or [2],
        "components": [1] if histories.labels else [1, 2, 3, 4],
        "modes": [known] if known else range(1, min(max(len(histories.units) // _UNITS_A_BRANCH, 1), 6) + 1),
        "temper": TEMPERS if criterion == "cv" and not (histories.labels or order) else [1.0],
    }
    return {name: free[name] if value is None else [value] for name, value in given.items()}
