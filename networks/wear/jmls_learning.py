"""Starts and learns a jump Markov linear system."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from inference import FittedDBN, fit
from inference.internal import whole_number
from networks.sensors.checks import check_learnable
from networks.sensors.histories import Histories, Threshold
from networks.sensors.model import SensorFit, fitted_to
from networks.sensors.robust import fit_robustly
from networks.sensors.search import Search
from networks.sensors.thresholds import as_observations, check_one_sensor, usual_threshold
from networks.sensors.uncertainty import with_em_errors
from networks.wear.jmls import JMLS
from networks.wear.suitability import with_lives_checked

_TOLERANCE_PER_STEP = 2e-5
_PERSISTENCE = 0.95


def learn(
    histories: Histories, modes: int | None, drift: bool, threshold: Threshold | float | None, options: dict[str, Any]
) -> SensorFit[JMLS]:
    check_learnable(histories)
    check_one_sensor(histories)

    def on_wear(seen: Histories, like: JMLS | None) -> SensorFit[JMLS]:
        return _learn(seen, modes if like is None else len(like.start), drift, threshold, options)

    return with_lives_checked(fit_robustly(histories, on_wear), histories)


def _learn(
    histories: Histories, modes: int | None, drift: bool, threshold: Threshold | float | None, options: dict[str, Any]
) -> SensorFit[JMLS]:
    evidence = as_observations(histories)
    if threshold is not None:
        threshold = Threshold.seen_from(threshold, evidence["reading"].groupby("unit").first())
    options = {"tolerance": _TOLERANCE_PER_STEP * len(evidence), "max_iterations": 100} | options

    @cache
    def best(modes: int) -> FittedDBN:
        starts = [_first_guess(histories, drift)] if modes == 1 else _with_modes(_read(best(1), histories), modes)
        runs = (fit(start._network(drift, prior=0.1), evidence, **options) for start in starts)
        return max(runs, key=lambda run: run.report.log_likelihood)

    search = Search(lambda settings: best(**settings).report.bic, "bic")
    fitted = best(**search.improve({}, "modes", [1, 2, 3] if modes is None else [whole_number("modes", modes)]))
    model = _read(fitted, histories)
    watched = "reading" if threshold is None and histories.threshold is not None else "level"
    levels = model.probabilities(histories, "level", at=np.arange(len(evidence)))["mean"].to_numpy()
    limit = threshold or usual_threshold(histories, levels)
    fastest_first = np.argsort(-limit.sign * (model.drift + model.gain * levels.mean()), kind="stable")

    def model_of(network: FittedDBN) -> JMLS:
        ordered = _reordered(_read(network, histories), fastest_first)
        return replace(ordered, threshold=limit, threshold_on=watched, **fitted_to(histories))

    return with_em_errors(SensorFit(model_of(fitted), fitted.report, search.table), histories, fitted, model_of)


def _read(net: Any, histories: Histories) -> JMLS:
    """The model in a fitted network, with no threshold yet."""
    mode, level = net["mode"], net["level"]
    chain = mode.initial.to_array(), mode.law.to_array()
    linear = level.law.weights, level.law.cov, net["reading"].law.cov, [level.initial.mean, level.initial.cov]
    return JMLS(*chain, *linear, Threshold(0), drift=level.law.mean, step=histories.step)


def _first_guess(histories: Histories, drift: bool) -> JMLS:
    """Noise makes successive changes of the observation oppose each other, and shocks do not."""
    observed = pd.Series(histories.values[:, 0])
    owners = histories.places[0]
    known = observed.dropna()
    changes = known.groupby(owners[known.index]).diff()
    variance = np.nan_to_num(changes.var()) + 1e-6 * histories.local_variances[0]
    noise = np.clip(-np.nan_to_num(changes.cov(changes.shift(), min_periods=3)), 0.05 * variance, 0.48 * variance)
    firsts, lasts = (observed.groupby(owners).agg(end) for end in ("first", "last"))
    growth = (lasts - firsts).sum() / max((histories.lengths - 1).sum(), 1)
    gain = 1.0 if drift or not known.mean() else float(np.clip(1 + growth / known.mean(), 0.5, 2))
    first = [firsts.mean(), firsts.var(ddof=0) + noise]
    return JMLS([1], [1], gain, variance - 2 * noise, noise, first, Threshold(0), drift=growth * drift)


def _with_modes(single: JMLS, count: int) -> Iterator[JMLS]:
    """The faster modes start noisier, and then all alike in that."""
    speeds = np.geomspace(1.6, 1 / 1.6, count)
    chain = np.full(count, 1 / count), _PERSISTENCE * np.eye(count) + (1 - _PERSISTENCE) / count
    for spread in (speeds**2, np.ones(count)):
        linear = 1 + (single.gain - 1) * speeds, single.shock * spread, single.noise * spread
        yield JMLS(*chain, *linear, single.first, single.threshold, drift=single.drift * speeds)


def _reordered(model: JMLS, order: np.ndarray) -> JMLS:
    parts = {name: getattr(model, name)[order] for name in ("start", "gain", "shock", "noise", "drift")}
    return replace(model, transitions=model.transitions[np.ix_(order, order)], **parts)
