"""Chooses the size of a hidden model, and how far to trust its readings."""

from __future__ import annotations

from dataclasses import fields, replace
from functools import cache
from typing import Any

import numpy as np

from dbn_engine import ModelError
from dbn_engine.internal import FAMILIES, check_choice, family_called
from networks.hidden.learning import Fitter, Learned
from networks.hidden.model import MultiBranch
from networks.hidden.starts import Architecture
from networks.sensors.histories import Histories
from networks.sensors.model import SensorFit, fitted_to
from networks.sensors.search import (
    Search,
    Settings,
    check_learnable,
    held_out_score,
    split,
    usable_criterion,
    with_lives,
)

TEMPERS = (1.0, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001)
_STATES = {"cv": (3, 5, 8, 12, 18, 27), "bic": (2, 3, 4, 5, 6, 7, 8, 10, 12, 15)}
_MOST_TIMED_STATES = 12
_UNITS_A_BRANCH = 3


def select_model(
    histories: Histories,
    states: int | None,
    components: int | None,
    modes: int | None,
    sojourn: str | None,
    temper: float | None,
    criterion: str,
    options: dict[str, Any],
) -> SensorFit[MultiBranch]:
    """Cross-validation judges a semi-Markov model by its start, with gamma stays, since EM on it is slow."""
    check_learnable(histories)
    if sojourn is not None:
        check_choice("sojourn", sojourn := family_called(sojourn), FAMILIES)
    histories = with_lives(histories)
    form = {name: options.pop(name) for name in [field.name for field in fields(Architecture)] if name in options}
    criterion, given = usable_criterion(criterion, histories), (states, components, modes, temper)
    ladders = _ladders(histories, criterion, sojourn, Architecture(1, **form), *given)
    whole = Fitter(histories, options)
    threshold = histories.threshold if form.get("order") and histories.ends_at_threshold else None
    common: dict[str, Any] = fitted_to(histories) | {"threshold": threshold}

    @cache
    def learn(shape: Architecture) -> Learned:
        return whole.markov(shape) if sojourn is None else whole.semi_markov(shape, sojourn)

    def shape_of(settings: Settings) -> Architecture:
        return Architecture(settings["states"], settings["components"], settings["modes"], **form)

    if criterion == "cv":
        score = _CrossValidation(histories, options, sojourn is not None)
        search = Search(lambda settings: score(shape_of(settings), temper=settings["temper"], **common), criterion)
    else:
        search = Search(lambda settings: learn(shape_of(settings))[1].bic, criterion)
    settings = {name: ladder[0] for name, ladder in ladders.items()}
    patience = {"temper": 1, "states": 2, "components": 1, "modes": 1 if sojourn is None else 3}
    for name in [*patience, "temper"]:
        settings = search.improve(settings, name, ladders[name], patience[name])
    model, report = learn(shape_of(settings))
    return SensorFit(replace(model, temper=settings["temper"], **common), report, search.table)


def _ladders(
    histories: Histories,
    criterion: str,
    sojourn: str | None,
    shape: Architecture,
    states: int | None,
    components: int | None,
    modes: int | None,
    temper: float | None,
) -> dict[str, Any]:
    if histories.labels and ((components or 1) > 1 or shape.order):
        raise ModelError("readings that are labels have no components and no lags")
    if shape.order and temper not in (None, 1):
        raise ModelError("lags already allow for errors that persist, so they go with no temper")
    if shape.order >= histories.lengths.max() - 1:
        raise ModelError(f"an order of {shape.order} needs longer histories")
    known = len(histories.known_modes[0])
    if known and modes not in (None, 1, known):
        raise ModelError(f"the histories name {known} modes, so there cannot be {modes}")
    most = (
        np.median(histories.lengths) if sojourn is None else min(np.median(histories.lengths) / 2, _MOST_TIMED_STATES)
    )
    free = {
        "states": [count for count in _STATES[criterion] if count <= most] or [2],
        "components": [1] if histories.labels else [1, 2, 3, 4],
        "modes": [known] if known else range(1, min(max(len(histories.units) // _UNITS_A_BRANCH, 1), 6) + 1),
        "temper": TEMPERS if criterion == "cv" and not (histories.labels or shape.order) else [1.0],
    }
    given = zip(free, (states, components, modes, temper), strict=True)
    return {name: free[name] if value is None else [value] for name, value in given}


class _CrossValidation:
    def __init__(self, histories: Histories, options: dict[str, Any], is_timed: bool) -> None:
        self.is_timed = is_timed
        trains, self.tests = zip(*split(histories), strict=True)
        self.learnings = [Fitter(histories.take(units), options) for units in trains]
        self.models: dict[Architecture, list[MultiBranch]] = {}

    def __call__(self, shape: Architecture, **settings: Any) -> float:
        if shape not in self.models:
            self.models[shape] = [
                one.semi_markov_start(shape, "gamma")[0] if self.is_timed else one.markov(shape)[0]
                for one in self.learnings
            ]
        return held_out_score([replace(model, **settings) for model in self.models[shape]], self.tests)
