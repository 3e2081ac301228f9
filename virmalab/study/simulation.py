"""Estimates a setting's indicators by simulating its network."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from itertools import count
from math import ceil, prod
from typing import TYPE_CHECKING, Any
from zlib import crc32

import numpy as np
import pandas as pd

from dbn_engine import TooLargeError
from dbn_engine.internal import LONGEST_SOJOURN
from inference.internal import Paths
from networks import SensorModel
from virmalab.study.keys.policy import Setting
from virmalab.study.modules.assembly import FAILS, cost_of, declare, indicator_name
from virmalab.study.modules.asset import Asset
from virmalab.study.modules.sensing import flag_name
from virmalab.study.parts import steps_that_count
from virmalab.study.risk import RiskRule
from virmalab.study.sensors.driver import Driver, calendar_of
from virmalab.study.sensors.lives import DrawnLives

if TYPE_CHECKING:
    from virmalab.study.study import Study

BATCHES, PATHS = 64, 256
FAILURE_ERROR = "error of failures"
_SETTLING_LIVES, _LEAST_SETTLING = 10, 200
_SETTLING_HORIZONS = 0.6
"""A life with sensors costs many predictions, so it gets fewer paths, and about three long lives to settle."""
_CURVE_ROUNDS, _FEW_FAILURES = 16, 10


class MonteCarloSimulation:
    """Path i of round r has the same luck in every setting."""

    def __init__(self, study: Study, setting: Setting) -> None:
        network, assets = declare(study, setting)
        self.study, self.round = study, 0
        self.drivers = [self._driver(one, one.component.sensors) for one in assets if one.component.sensors]
        self.count = BATCHES if self.drivers else PATHS
        risky = (one for one in assets if "when_risk_above" in one.rules and not one.component.sensors)
        inputs = {one.prefix + flag_name("when_risk_above"): RiskRule(one).input for one in risky}
        for part in [*(driver.decisions for driver in self.drivers), *(driver.wear for driver in self.drivers)]:
            inputs |= part
        self.paths = Paths(network, self.count, inputs)
        self.names = [indicator_name(name, [one.prefix for one in assets]) for name in network.utilities]
        self.is_cost = np.array([cost_of({name: 1.0}) for name in self.names])
        self.stretch = max(_LEAST_SETTLING, ceil(_SETTLING_LIVES * max(map(_time_scale, assets))))

    def _driver(self, asset: Asset, model: SensorModel) -> Driver:
        lives = DrawnLives.of(model, [self.study.simulation.seed, crc32(asset.member.name.encode())], BATCHES)
        return Driver(
            asset, calendar_of(self.study, asset), lambda path, life, when: lives.course((self.round, life), path, when)
        )

    def _begin(self, round_number: int) -> None:
        self.round = round_number
        for driver in self.drivers:
            driver.begin(self.count)
        self.paths.begin(
            np.random.SeedSequence([self.study.simulation.seed, round_number]).generate_state(self.count, np.uint64)
        )

    def _run(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Each path's mean of each utility, and its discounted cost."""
        sums, discounted = np.zeros((len(self.names), self.count)), np.zeros(self.count)
        for step in range(steps):
            sums += (utilities := self.paths.forward())
            discounted += self.study.discount**step * (self.is_cost @ utilities)
        return sums / steps, discounted

    def _windows(self) -> Iterator[np.ndarray]:
        """Each path's means over successive stretches. Their ends are staggered, so that paths which keep in step
        with a calendar or with each other still cover all its phases evenly.
        """
        turns = np.arange(self.count) * self.stretch // self.count
        sums, marks = np.zeros((len(self.names), self.count)), list[np.ndarray]()
        while True:
            marks = [*marks[-1:], np.empty(sums.shape)]
            for step in range(self.stretch):
                low, high = np.searchsorted(turns, [step, step + 1])
                marks[-1][:, low:high] = sums[:, low:high]
                sums += self.paths.forward()
            if len(marks) > 1:
                yield (marks[1] - marks[0]) / self.stretch

    def _rounds(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Without end: the steps that the means cover, the means of the utilities, and the cost that ranks settings."""
        study = self.study
        if study.horizon is None and self.stretch * self.count > study.simulation.max_steps:
            raise TooLargeError(
                f"a simulation needs {self.stretch * self.count:,} steps just to reach the long run; give a horizon, "
                "use longer steps, or raise simulation.max_steps"
            )
        for number in count():
            self._begin(number)
            if study.horizon is not None:
                yield study.horizon, *self._run(study.horizon)
            elif study.discount < 1:
                total = self._run(max(steps_that_count(study.discount), self.stretch))[1]
                yield self.stretch, next(self._windows()), total
            else:
                self._run(self.stretch)
                yield from ((self.stretch, means, self.is_cost @ means) for means in self._windows())

    def estimate(self) -> tuple[pd.Series, np.ndarray]:
        """The means per step with FAILURE_ERROR, and the ranking cost in each independent batch of paths."""
        wanted, steps = self.study.simulation, 0
        means, costs = np.zeros((len(self.names), self.count)), np.zeros(self.count)
        for rounds, (taken, own_means, own_costs) in enumerate(self._rounds(), 1):
            means += (own_means - means) / rounds
            costs += (own_costs - costs) / rounds
            steps, failures = steps + taken * self.count, means[np.equal(self.names, "failures")].sum(axis=0)
            has_seen_enough = failures.mean() * steps >= _FEW_FAILURES or steps >= wanted.max_steps / 50
            if rounds > 1 and has_seen_enough and standard_error(_batches(costs)) <= wanted.precision * costs.mean():
                break
            if steps >= wanted.max_steps or any(driver.begun >= wanted.max_lives for driver in self.drivers):
                warnings.warn(
                    "a simulation stopped at max_steps or max_lives, short of its precision; see std_error",
                    stacklevel=2,
                )
                break
        if not failures.any():
            warnings.warn(
                f"no failure came in {steps:,} simulated steps, so rarer ones are missing from the cost", stacklevel=2
            )
        rates = pd.Series(means.mean(axis=1), self.names).groupby(level=0).sum()
        rates[FAILURE_ERROR] = max(standard_error(_batches(failures)), 1 / steps)
        return rates, _batches(costs)

    def curves(self, steps: int, rounds: int = _CURVE_ROUNDS) -> pd.DataFrame:
        sums = np.zeros((steps, len(self.names)))
        for number in range(rounds):
            self._begin(number)
            sums += [self.paths.forward().mean(axis=1) for _ in range(steps)]
        curves = pd.DataFrame(sums / rounds, columns=self.names).T.groupby(level=0).sum().T.rename_axis(index="step")
        curves.attrs["method"] = f"simulated, {rounds * self.count:,} paths"
        return curves

    def reliability(self) -> tuple[pd.Series, float]:
        lives = np.full((_CURVE_ROUNDS, self.count), np.inf)
        longest = self.stretch if self.drivers else LONGEST_SOJOURN // _CURVE_ROUNDS + 10 * self.stretch
        for number, own in enumerate(lives):
            self._begin(number)
            while np.isinf(own).any() and self.paths.step < longest:
                self.paths.forward()
                own[np.isinf(own) & (self.paths.codes(FAILS) == 1)] = self.paths.step + 1
        steps = np.arange(int(lives.max(where=np.isfinite(lives), initial=0)) + 1)
        curve = pd.Series(
            1 - np.searchsorted(np.sort(lives.ravel()), steps, side="right") / lives.size, name="reliability"
        )
        curve.attrs["method"] = f"simulated, {lives.size:,} paths"
        return curve.rename_axis("step"), lives.mean() if np.isfinite(lives).all() else np.nan


def _batches(by_path: np.ndarray) -> np.ndarray:
    return by_path.reshape(BATCHES, -1).mean(axis=1)


def standard_error(batches: np.ndarray) -> Any:
    """Of the mean over the last axis."""
    return batches.std(axis=-1, ddof=1) / np.sqrt(batches.shape[-1])


def _time_scale(asset: Asset) -> float:
    """About the longest that a component takes to forget its start: a slow life, its calendars and its contexts."""
    laws, study = asset.laws, asset.plant.study
    if sensors := asset.component.sensors:
        life = _SETTLING_HORIZONS * sensors.horizon / _SETTLING_LIVES
    else:
        life = _dwelling(laws.moves) if laws.model is None else laws.lasting.sum(axis=(1, 2)).max()
    slowest = prod(min([1.0, *filter(None, factors.values())]) for factors in asset.component.speed.values())
    calendars = [*asset.rules.get("inspect", {}).values(), asset.rules.get("every", {}).get("steps", 0)]
    calendars.append(asset.rules.get("decide_every", 0))
    contexts = [
        _dwelling(np.array(one.transitions)) if one.cycle is None else sum(one.cycle) for one in study.context.values()
    ]
    return life / slowest + max(asset.values("delay")) + max(asset.values("duration")) + max(calendars + contexts)


def _dwelling(transitions: np.ndarray) -> float:
    leaving = 1 - np.diag(transitions)
    return (1 / leaving[leaving > 0]).sum()
