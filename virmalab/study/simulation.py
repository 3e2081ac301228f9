"""Estimates a setting's indicators by simulating its network."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from itertools import count
from math import ceil, lcm, log
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dbn_engine.laws.durations import LONGEST_STAY
from inference.simulation.paths import Paths
from virmalab.study.keys.policy import Setting
from virmalab.study.modules.asset import RISK, Asset
from virmalab.study.modules.network import FAILS, cost_of, declare, indicator_name
from virmalab.study.parts import FORGOTTEN
from virmalab.study.risk import RiskRule

if TYPE_CHECKING:
    from virmalab.study.study import Study

BATCHES, PATHS = 64, 256
_SETTLING_LIVES, _LEAST_SETTLING = 10, 200
_CURVE_ROUNDS = 16


class Simulated:
    """Path i of round r has the same luck in every setting."""

    def __init__(self, study: Study, setting: Setting) -> None:
        network, assets = declare(study, setting)
        inputs = {one.prefix + RISK: RiskRule(one).input for one in assets if "when_risk_above" in one.rules}
        self.study, self.paths = study, Paths(network, PATHS, inputs)
        self.names = [indicator_name(name, [one.prefix for one in assets]) for name in network.utilities]
        self.is_cost = np.array([cost_of({name: 1.0}) for name in self.names])
        period = lcm(
            *(
                len(one.discrete_labels("a clock"))
                for name, one in network.variables.items()
                if name.startswith("clock of")
            )
        )
        settling = max(_LEAST_SETTLING, ceil(_SETTLING_LIVES * max(map(_life, assets))))
        self.stretch = settling if period > 10 * settling else period * ceil(settling / period)

    def _begin(self, round_number: int) -> None:
        self.paths.begin(
            np.random.SeedSequence([self.study.simulation.seed, round_number]).generate_state(PATHS, np.uint64)
        )

    def _run(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Each path's mean of each utility, and its discounted cost."""
        sums, discounted = np.zeros((len(self.names), PATHS)), np.zeros(PATHS)
        for step in range(steps):
            sums += (utilities := self.paths.advance())
            if self.study.discount < 1:
                discounted += self.study.discount**step * (self.is_cost @ utilities)
        return sums / steps, discounted if self.study.discount < 1 else self.is_cost @ sums

    def _rounds(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Without end: the steps taken, the means of the utilities, and the cost that ranks settings."""
        study = self.study
        for number in count():
            if study.horizon is not None:
                self._begin(number)
                yield study.horizon, *self._run(study.horizon)
            elif study.discount < 1:
                self._begin(number)
                total = self._run(steps := max(ceil(log(FORGOTTEN) / log(study.discount)), self.stretch))[1]
                yield steps + self.stretch, self._run(self.stretch)[0], total
            else:
                if not number:
                    self._begin(0)
                    self._run(self.stretch)
                means = self._run(self.stretch)[0]
                yield self.stretch, means, self.is_cost @ means

    def estimate(self) -> tuple[pd.Series, np.ndarray]:
        """The means per step, and the ranking cost in each independent batch of paths."""
        wanted, means, costs, steps = self.study.simulation, np.zeros(len(self.names)), np.zeros(BATCHES), 0
        for rounds, (taken, own_means, own_costs) in enumerate(self._rounds(), 1):
            means += (own_means.mean(axis=1) - means) / rounds
            costs += (own_costs.reshape(BATCHES, -1).mean(axis=1) - costs) / rounds
            error, steps = costs.std(ddof=1) / BATCHES**0.5, steps + taken * PATHS
            if rounds > 1 and error <= wanted.precision * costs.mean():
                break
            if steps >= wanted.most_steps:
                warnings.warn(
                    f"a simulation stopped at {steps:,} steps, short of its precision; see std_error", stacklevel=2
                )
                break
        return pd.Series(means, self.names).groupby(level=0).sum(), costs

    def curves(self, steps: int) -> pd.DataFrame:
        sums = np.zeros((steps, len(self.names)))
        for number in range(_CURVE_ROUNDS):
            self._begin(number)
            sums += [self.paths.advance().mean(axis=1) for _ in range(steps)]
        curves = (
            pd.DataFrame(sums / _CURVE_ROUNDS, columns=self.names).T.groupby(level=0).sum().T.rename_axis(index="step")
        )
        curves.attrs["method"] = f"simulated, {_CURVE_ROUNDS * PATHS:,} paths"
        return curves

    def reliability(self) -> tuple[pd.Series, float]:
        lives = np.full((_CURVE_ROUNDS, PATHS), np.inf)
        for number, own in enumerate(lives):
            self._begin(number)
            while np.isinf(own).any() and self.paths.step < LONGEST_STAY // _CURVE_ROUNDS + 10 * self.stretch:
                self.paths.advance()
                own[np.isinf(own) & (self.paths.codes(FAILS) == 1)] = self.paths.step + 1
        steps = np.arange(int(lives.max(where=np.isfinite(lives), initial=0)) + 1)
        curve = pd.Series(
            1 - np.searchsorted(np.sort(lives.ravel()), steps, side="right") / lives.size, name="reliability"
        )
        curve.attrs["method"] = f"simulated, {lives.size:,} paths"
        return curve.rename_axis("step"), lives.mean() if np.isfinite(lives).all() else np.nan


def _life(asset: Asset) -> float:
    """About the longest mean life that the component can have: the time scale on which it forgets its start."""
    if asset.laws.model is not None:
        return asset.laws.lasting.sum(axis=(1, 2)).max()
    leaving = 1 - np.diag(asset.laws.moves)[:-1]
    return min((1 / leaving[leaving > 0]).sum(), LONGEST_STAY)
