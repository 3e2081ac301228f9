"""The kinds of model that suit some histories, each fitted, and each with its answers for held-out units."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from networks.age import AgeOnly
from networks.curve.selection import select_model
from networks.hidden.model import HMM
from networks.path.model import PathModel
from networks.path.selection import refit_model
from networks.pool.model import quantiles_from
from networks.sensors.held_out import SCORES, HeldOut
from networks.sensors.histories import Histories
from networks.sensors.model import SensorFit, SensorModel, fitted_to
from networks.wear.gamma import GammaProcess

INDEX = "health index"
"""A first sensor of this name sums up the others."""
BASELINE = "age"


class Candidate(NamedTuple):
    """`quantiles` are at the trial's points. There are none where too few units failed to hold some out."""

    fit: SensorFit
    quantiles: np.ndarray | None


def kinds_for(histories: Histories) -> dict[str, Callable[[HeldOut], Candidate]]:
    """The first is the one to trust most where held-out units tell little."""
    kinds = {"hmm": _hmm} if histories.labels else {"curve": _curve, "path": _path}
    if histories.covariates is not None and not histories.labels:
        kinds["curve, no covariates"] = _plain_curve
    if histories.loads is not None:
        kinds = {"gamma": _gamma} | kinds
    return kinds | {BASELINE: _age}


def _judged(trial: HeldOut, fit: SensorFit, refit: Callable[[Histories], SensorModel]) -> Candidate:
    if not trial.is_telling:
        return Candidate(fit, None)
    quantiles, horizon = np.empty((len(trial.rows), len(SCORES))), fitted_to(trial.histories)["horizon"]
    with warnings.catch_warnings(action="ignore"):  # The whole fit has given them.
        for fold, training in enumerate(trial.training()):
            if len(points := trial.points(fold)):
                quantiles[points] = quantiles_from(refit(training), trial.histories, trial.rows[points], horizon)
    return Candidate(fit, quantiles)


def _curve(trial: HeldOut) -> Candidate:
    return Candidate(*select_model(trial.histories, None, trial))


def _plain_curve(trial: HeldOut) -> Candidate:
    """Where the observations already tell what the covariates would, their effects only add error."""
    return _curve(replace(trial, histories=replace(trial.histories, covariates=None)))


def _path(trial: HeldOut) -> Candidate:
    histories = trial.histories
    if len(histories.columns) > 1 and histories.columns[0] == INDEX:
        trial = replace(trial, histories=histories.with_columns(histories.columns[1:]))
    fit = PathModel.fit(trial.histories)
    return _judged(trial, fit, lambda training: refit_model(training, fit).model)


def _hmm(trial: HeldOut) -> Candidate:
    fit = HMM.fit(trial.histories)
    return _judged(trial, fit, lambda training: HMM.fit(training, states=len(fit.model.start)).model)


def _gamma(trial: HeldOut) -> Candidate:
    return _judged(trial, GammaProcess.fit(trial.histories), lambda training: GammaProcess.fit(training).model)


def _age(trial: HeldOut) -> Candidate:
    return _judged(trial, AgeOnly.fit(trial.histories), lambda training: AgeOnly.fit(training).model)
