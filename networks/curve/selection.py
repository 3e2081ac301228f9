"""Learns a curve model, and chooses on held-out units how far to trust a unit's observations."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError
from networks.covariates.design import Design
from networks.covariates.effects import effect_lines, effect_table
from networks.curve.courses import Course
from networks.curve.learning import Learning
from networks.curve.lives import given_covariates, mean_columns
from networks.curve.model import CurveModel, first_sensor, tempered
from networks.curve.splines import stretch
from networks.sensors.checks import check_learnable, with_lives
from networks.sensors.held_out import SCORES, HeldOut, quantiles_of
from networks.sensors.histories import Histories
from networks.sensors.model import SensorFit, fitted_to
from networks.sensors.outliers import without
from networks.sensors.robust import fit_robustly, with_usual_fit

_MOST_UNITS, _MOST_EXEMPLARS = 600, 120
_ROUNDS, _ROUNDS_IF_RUNNING = 4, 8
_KEPT = 0.95
"""The share of the units' scatter that lies between those that a unit may be like, and not about each."""
_ANY_UNIT, _ITS_VARIANCE = 0.1, 4.0
"""A unit may be like none: as likely as like so many of them, with so many times the variance of all lives."""
_EXTRAPOLATION = 0.25
"""With no failure to go by, the error of a log life for each factor of e by which it outlasts its records."""
_DELAYS = 9
_LONGEST_HORIZON = 12
"""In the lengths of the longest history."""
_TRUSTS = ((2.0, 0.0), (2.0, 1.2), (4.5, 1.2))
"""Pairs of a forgetting and a distrust, which is the logarithm of a factor on the variances of all errors.

None is very trusting: that gains a little on usual units, and loses much on a rare one that no fold may hold.
"""
_TEMPERS = (1.0, 0.7, 0.45, 0.25, 0.1)
_USUAL = {"forgetting": 2.0, "distrust": 0.8, "temper": 0.7}
_HANDICAP = 0.15
"""For each unit of distance from the usual settings, in standard errors of a loss that varies as much as its mean."""
NO_FAILURES = "curve extrapolated"


def select_model(
    histories: Histories, temper: float | None, trial: HeldOut | None = None
) -> tuple[SensorFit[CurveModel], np.ndarray | None]:
    """With the quantiles at the trial's points, where there were enough failures to hold out."""
    check_learnable(histories)
    if histories.labels:
        raise EvidenceError("a curve model needs a sensor that gives numbers")
    unread = histories.columns[1:] if trial is None else ()
    histories = first_sensor(with_lives(histories) if trial is None else histories)
    result = fit_robustly(histories, lambda seen, _: _learned(seen), has_marks=False)
    checks, clean = result.model._checks, without(histories, result.model._outliers(histories))
    trial = replace(HeldOut.of(histories) if trial is None else trial, histories=clean)
    folds = _fold_models(trial)
    settings = _USUAL if temper is None else _USUAL | {"temper": temper}
    table = quantiles = None
    if folds and trial.is_telling:
        settings, table, quantiles = _best_settings(trial, folds, _TEMPERS if temper is None else (temper,))
    model = _with_settings(result.model, **settings)._with_checks(**checks)
    if folds:
        model = _with_held_out_fit(model, trial, [_with_settings(one, **settings) for one in folds])
    notes = [*result.notes, *[f"Only the first sensor is read, and not {', '.join(unread)}."] * bool(unread)]
    if histories.failed.sum() < 2:
        model = model._with_checks(_caution=NO_FAILURES)
        notes.append(
            "With fewer than two failures, the curves are carried on to the threshold as they began. A knee that no "
            "unit has reached yet would shorten every life."
        )
    return SensorFit(model, None, table, None, tuple(notes)), quantiles


def _with_settings(model: CurveModel, forgetting: float, distrust: float, temper: float) -> CurveModel:
    factor = np.exp(distrust)
    return replace(model, forgetting=forgetting, temper=temper, noise=factor * model.noise, drift=factor * model.drift)


def _learned(histories: Histories) -> SensorFit[CurveModel]:
    threshold, fields = histories.threshold, fitted_to(histories)
    usable = np.flatnonzero((histories.observations[histories.ends] > 0) & (histories.lengths > 1))
    if len(usable) < 2 or not (threshold or histories.failed[usable].any()):
        raise EvidenceError("a curve model needs two or more units with observations, and a threshold or a failure")
    histories = histories.take(_evenly(usable, _MOST_UNITS))
    level, size = _level_and_size(histories)
    values = np.split((histories.values[:, 0] - level) / size, histories.ends[:-1] + 1)
    courses = [
        Course.of(own, failed, threshold is not None) for own, failed in zip(values, histories.failed, strict=True)
    ]
    design, columns = _covariates(histories)
    learning = Learning(courses, columns, [] if design is None else design.blocks, histories.ends_at_threshold)
    rounds = _ROUNDS if histories.failed.all() else _ROUNDS_IF_RUNNING
    for done in range(1, rounds + 1):
        learning.improve()
        if done in (rounds // 2, rounds - 1):
            learning.fit_sizes()
    curves, cov, likes = _likes(learning)
    lives, ends = learning.lives, np.array([course.end for course in courses])
    delays = ((histories.lengths - 1 - np.ceil(ends)) / np.sqrt(np.maximum(ends, 1)))[histories.failed]
    longest = int(histories.lengths.max())
    fields["horizon"] = int(np.clip(3 * learning.likely_lives.max(), 3 * longest, _LONGEST_HORIZON * longest))
    model = CurveModel(
        level + size * curves,
        size**2 * cov,
        usual_life=lives.usual,
        power=lives.power,
        noise=size**2 * learning.sizes[-2],
        drift=size**2 * learning.sizes[-1],
        persistence=learning.persistence,
        noise_shares=learning.noise_shares,
        delays=np.quantile(delays, (np.arange(_DELAYS) + 0.5) / _DELAYS) if len(delays) else [0.0],
        threshold=threshold,
        covariates=design,
        effects=lives.effects,
        longest_seen=longest,
        **likes,
        **fields,
    )
    if design is None:
        return SensorFit(model)
    effects = effect_table(design, lives.effects, lives.covariance, lives.unshrunk)
    notes = [f"{note[0].upper()}{note[1:]}." for note in design.notes]
    return SensorFit(model, notes=("Effects on the speed of wear, with 95% intervals:", *effect_lines(effects), *notes))


def _evenly(units: np.ndarray, most: int) -> np.ndarray:
    return units[((np.arange(min(most, len(units))) + 0.5) * max(len(units) / most, 1)).astype(int)]


def _level_and_size(histories: Histories) -> tuple[float, float]:
    """Where curves end, and the usual wear of a whole life, negative for a sensor that falls to a threshold."""
    by_unit, spread = pd.Series(histories.values[:, 0]).groupby(histories.places[0]), np.nanstd(histories.values)
    if (threshold := histories.threshold) is None:
        return float(by_unit.last()[histories.failed].median()), 3 * spread or 1.0
    return threshold.level, threshold.sign * float((by_unit.first() - threshold.level).abs().mean() or spread or 1.0)


def _covariates(histories: Histories) -> tuple[Design | None, np.ndarray]:
    if histories.covariates is None:
        return None, np.empty((len(histories.units), 0))
    frame, owners = given_covariates(histories)
    design = Design.learn(frame.groupby(owners).bfill(), 1 / np.bincount(owners)[owners])
    return design, mean_columns(design, histories)


def _likes(learning: Learning) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """The curves of the units that another may be like, the last being any unit; their covariance; and their lives."""
    lives, (curves, cov) = learning.lives, learning.exemplars(_KEPT)
    count, centre = len(curves), lives.own.mean()
    reach = np.log(learning.likely_lives / [max(course.end, 1) for course in learning.courses]).clip(0)
    unsure = (_EXTRAPOLATION * reach * (1 + lives.power * lives.own)) ** 2 / (1 + learning.failed.sum())
    variances = lives.variance - _KEPT * (lives.own.var() + lives.doubts.mean()) + lives.doubts + unsure
    shared = stretch(learning.mean, np.exp(-reach.min()))
    cov += (2 * _EXTRAPOLATION * reach.min()) ** 2 * np.outer(shared, shared)
    some = _evenly(np.argsort(lives.own, kind="stable"), _MOST_EXEMPLARS)
    likes = {
        "scores": np.append(centre + np.sqrt(_KEPT) * (lives.own[some] - centre), centre),
        "variances": np.append(variances[some], _ITS_VARIANCE * lives.variance + unsure.mean()),
        "weights": np.append(np.full(len(some), count / len(some)), _ANY_UNIT) / (count + _ANY_UNIT),
        "speeds": np.append(np.exp(learning.columns[some] @ lives.effects), 1),
    }
    return np.vstack([curves[some], learning.mean]), cov, likes


def _fold_models(trial: HeldOut) -> list[CurveModel]:
    """There are none if some fold leaves too little to learn from."""
    try:
        with warnings.catch_warnings(action="ignore"):  # The whole fit has given them.
            return [_learned(training).model for training in trial.training()]
    except EvidenceError:
        return []


def _best_settings(
    trial: HeldOut, folds: list[CurveModel], tempers: tuple[float, ...]
) -> tuple[dict[str, float], pd.DataFrame, np.ndarray]:
    """With the table of those tried, and the quantiles that they give."""
    tried = pd.DataFrame([(*trust, temper) for trust in _TRUSTS for temper in tempers], columns=list(_USUAL))
    quantiles: np.ndarray = np.empty((len(_TRUSTS), len(tempers), len(trial.rows), len(SCORES)))
    for fold, model in enumerate(folds):
        if not len(points := trial.points(fold)):
            continue
        prior = model._passages(trial.histories, trial.rows[points], None)
        for own, trust in zip(quantiles, _TRUSTS, strict=True):
            posterior = model._passages(trial.histories, trial.rows[points], *trust)
            own[:, points] = [quantiles_of(tempered(posterior, prior, temper)) for temper in tempers]
    quantiles = quantiles.reshape(len(tried), *quantiles.shape[2:])
    losses = np.array([trial.losses(own) for own in quantiles])
    votes = trial.votes(losses, _HANDICAP * np.sqrt(trial.failures) * _distances(tried, pd.Series(_USUAL)))
    best = (votes @ tried).round(3)
    table = tried.assign(**{"held-out pinball loss": losses.sum(axis=1) * trial.histories.step})
    return best.to_dict(), table, quantiles[_distances(tried, best).argmin()]


def _distances(tried: pd.DataFrame, settings: pd.Series) -> np.ndarray:
    ratios = tried[["forgetting", "temper"]] / settings[["forgetting", "temper"]]
    return (np.abs(np.log(ratios)).sum(axis=1) + (tried["distrust"] - settings["distrust"]).abs() / 2).to_numpy()


def _with_held_out_fit(model: CurveModel, trial: HeldOut, folds: list[CurveModel]) -> CurveModel:
    """A training unit is like itself, so what is usual must come from models that never saw it."""
    numbered = replace(trial.histories, units=pd.RangeIndex(len(trial.folds)))

    def likelihoods(histories: Histories) -> np.ndarray:
        own, logs = trial.folds[histories.units], np.empty(len(histories.units))
        for fold in np.unique(own):
            logs[own == fold] = folds[fold]._log_likelihoods(histories.take(np.flatnonzero(own == fold)))
        return logs

    return with_usual_fit(model, numbered, likelihoods)
