"""Follows a policy through recorded lives, each from new until it is renewed."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inference.internal import Paths
from virmalab.study.keys.policy import Setting
from virmalab.study.keys.resources import of_component
from virmalab.study.modules.assembly import cost_of, declare
from virmalab.study.modules.asset import actions_of
from virmalab.study.modules.sensing import LAST_CHANCE
from virmalab.study.sensors.courses import Calendar, Course
from virmalab.study.sensors.driver import Driver, calendar_of
from virmalab.study.sensors.lives import RecordedLives
from virmalab.study.simulation import BATCHES, FAILURE_ERROR
from virmalab.study.study import Study

REPLAYED = "replayed"
_RESAMPLES = 2000
_NEVER_ENDS = Course(np.full(1, np.nan), np.empty((1, 0)), False)


class Replayed(NamedTuple):
    rates: pd.Series
    batches: np.ndarray
    """Their mean is the cost rate, and their standard error is that of resampling the units."""
    figures: dict[str, float]


def replay(study: Study, setting: Setting) -> Replayed:
    """Rates are sums over the lives divided by their time. A unit that never failed is replaced as its record ends."""
    (name,) = study.component
    rules = setting.rules(name)
    preventive = actions_of(rules) - {rules["on_failure"]} or study.action.keys()
    stop = {LAST_CHANCE: {"do": min(sorted(preventive), key=lambda one: of_component(study.action[one].cost, name))}}
    calendar = {key: rules[key] for key in ("on_failure", "inspect", "decide_every") if key in rules}
    own, best = (
        _cycles(study, replace(setting, common=one | stop, overrides={}), one is calendar) for one in (rules, calendar)
    )
    counts = np.random.default_rng(study.simulation.seed).multinomial(
        len(own), np.full(len(own), 1 / len(own)), _RESAMPLES
    )
    draws, best_draws = (counts @ cost_of(cycles) / (counts @ cycles["steps"]) for cycles in (own, best))
    rates, foresight = own.sum() / own["steps"].sum(), cost_of(best.sum()) / best["steps"].sum()
    rates[FAILURE_ERROR] = max(np.std(counts @ own["failures"] / (counts @ own["steps"])), 1 / own["steps"].sum())
    with np.errstate(divide="ignore", invalid="ignore"):
        above, (low, high) = cost_of(rates) / foresight - 1, np.quantile(draws / best_draws - 1, [0.025, 0.975])
    figures = {
        "foresight_cost_rate": foresight,
        "above_foresight": above,
        "above_foresight_low": low,
        "above_foresight_high": high,
    }
    spread = draws[: _RESAMPLES // BATCHES * BATCHES].reshape(BATCHES, -1).sum(axis=1)
    spread = (spread - spread.mean()) * (
        (draws.std() > 1e-12 * draws.mean()) * draws.std() * np.sqrt(BATCHES) / (spread.std(ddof=1) or 1.0)
    )
    return Replayed(rates, cost_of(rates) + spread, figures)


def _cycles(study: Study, setting: Setting, foresees: bool) -> pd.DataFrame:
    """For each life, the sum of each utility and the `steps` that it takes."""
    assert study.replay is not None
    network, (asset,) = declare(study, setting)
    calendar = calendar_of(study, asset)
    courses = RecordedLives.of(asset.component.model, study.replay.records, study.replay.folds).courses(calendar)
    delay = of_component(study.action[asset.rules[LAST_CHANCE]["do"]].delay, asset.member.kind)
    stops = np.array([_last_chance(course, calendar, delay, foresees) for course in courses])
    later = replace(_NEVER_ENDS, outlook=np.full((1, courses[0].outlook.shape[1]), np.nan))
    driver = Driver(asset, calendar, lambda path, life, _: later if life else courses[path], stops)
    paths = Paths(network, len(courses), driver.decisions | driver.wear)
    paths.begin(np.zeros(len(courses), dtype=np.uint64))
    driver.begin(len(courses))
    return pd.DataFrame(_follow(paths, driver).T, columns=[*network.utilities, "steps"])


def _last_chance(course: Course, calendar: Calendar, delay: int, foresees: bool) -> int:
    """With foresight, the last step of decision and inspection at which an order still comes before the failure."""
    ages = np.arange(1, len(course.levels) - 1 - delay)
    if not course.fails:
        return max(len(course.levels) - 1, 1)
    usable = calendar.is_decided(ages) & (calendar.is_read(ages) | (not calendar.intervals))
    return int(ages[usable].max(initial=-1)) if foresees else -1


def _follow(paths: Paths, driver: Driver) -> np.ndarray:
    """A renewal that takes no time ends its cycle in the step that also begins the next, so step 0 is then left out."""
    repair, first = driver.asset.repair, paths.forward()
    sums: Any = np.vstack([first, np.ones(len(driver.lives))])
    is_open = np.ones(len(driver.lives), dtype=bool)
    while is_open.any():
        sums += np.vstack([paths.forward(), np.ones(len(is_open))]) * is_open
        left = 0 if repair is None else paths.codes(repair.name)
        ends = is_open & (driver.lives > 0) & (left <= 1)
        sums -= np.vstack([first, np.ones(len(is_open))]) * (ends & (left == 0))
        is_open &= ~ends
    return sums
