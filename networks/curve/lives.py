"""The distribution of lives that a curve model starts from: normal after a power, and sped up by covariates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from networks.covariates.design import Block, Design
from networks.covariates.shrinkage import Pilot, choose_penalties, interval_penalties
from networks.sensors.histories import Histories

_POWERS = (0.1, 0.25, 0.5, 0.75, 1.0, 1.5)
_PULL_TO_A_ROOT = 2.0
"""The precision's half of a normal prior on the power, about a half."""
_LEAST_SQUARES = 0.02
"""It counts as a further squared residual, so that a few like lives do not make all lives alike."""


def scores(lives: np.ndarray, usual: float, power: float) -> np.ndarray:
    """Box and Cox's transform of lives, as shares of the usual one."""
    return np.expm1(power * np.log(lives / usual)) / power


@dataclass(frozen=True)
class Lives:
    """The `scores` of a life times its unit's speed are normal. The log speed is the covariates' columns by `effects`.

    `own` and `doubts` are the mean and the variance of each training unit's. `unshrunk` and `covariance` are for the
    intervals of the effects.
    """

    usual: float
    power: float
    effects: np.ndarray
    variance: float
    own: np.ndarray
    doubts: np.ndarray
    unshrunk: np.ndarray
    covariance: np.ndarray

    @staticmethod
    def of(lives: np.ndarray, shares: np.ndarray, columns: np.ndarray, blocks: list[Block]) -> Lives:
        """The M-step, from a row of possible lives for each unit, and their posterior shares."""
        logs = np.log(lives)
        means = (shares * logs).sum(axis=1)
        effects, freedom, unshrunk, covariance = _effects(
            means, (shares * (logs - means[:, None]) ** 2).sum(), columns, blocks
        )
        sped = lives * np.exp(columns @ effects)[:, None]
        usual = float(np.exp(np.mean(means + columns @ effects)))

        def moments(power: float) -> tuple[np.ndarray, np.ndarray, float]:
            values = scores(sped, usual, power)
            own = (shares * values).sum(axis=1)
            doubts = (shares * (values - own[:, None]) ** 2).sum(axis=1)
            return own, doubts, float(len(own) * own.var() + doubts.sum() + _LEAST_SQUARES)

        count = len(lives)
        power = min(_POWERS, key=lambda one: count / 2 * np.log(moments(one)[2]) + _PULL_TO_A_ROOT * (one - 0.5) ** 2)
        own, doubts, squares = moments(power)
        variance = squares / max(count - freedom, 1) * (1 + 2 / count)
        return Lives(usual, power, effects, variance, own, doubts, unshrunk, covariance)

    def log_density(self, lives: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Of the logarithms of a unit's lives, less a constant."""
        values = scores(lives * np.exp(columns @ self.effects), self.usual, self.power)
        return self.power * np.log(lives) - (values - self.own.mean()) ** 2 / (2 * self.variance)


def _effects(
    logs: np.ndarray, doubt: float, columns: np.ndarray, blocks: list[Block]
) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    """Shrunk as for any covariates; with the number of free coefficients, and the unshrunk ones with their errors."""
    if not columns.shape[1]:
        return np.empty(0), 1.0, np.empty(0), np.empty((0, 0))
    design = np.column_stack([columns, np.ones(len(logs))])
    products = design.T @ design
    penalties = np.append(np.ones(columns.shape[1]), 0)
    inverse = np.linalg.inv(products + np.diag(penalties))
    solved, freedom = inverse @ design.T @ -logs, float(np.trace(inverse @ products))
    for _ in range(2):
        residuals = -logs - design @ solved
        variance = (residuals @ residuals + doubt + _LEAST_SQUARES) / max(len(logs) - freedom, 1)
        pilot = Pilot.of(solved, design * residuals[:, None] / variance, products / variance)
        penalties = choose_penalties(pilot, blocks)
        solved, freedom = pilot.solved(penalties), float(np.trace(pilot.inverse(penalties) @ products) / variance)
    loosest = interval_penalties(penalties, blocks)
    return solved[:-1], freedom, pilot.solved(loosest)[:-1], pilot.covariance(loosest)[:-1, :-1]


def given_covariates(histories: Histories) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows of covariates at the records, or for a unit with none at its last step; and their units."""
    assert histories.covariates is not None
    rows = np.union1d(
        np.flatnonzero(~np.isnan(histories.times) & histories.covariates.notna().any(axis=1)), histories.ends
    )
    return histories.covariates.iloc[rows], histories.places[0][rows]


def mean_columns(design: Design, histories: Histories) -> np.ndarray:
    """By unit: covariates that change count by the mean of their effect. A value also fills the gaps before it."""
    frame, owners = given_covariates(histories)
    return pd.DataFrame(design.matrix(frame.groupby(owners).bfill())).groupby(owners).mean().to_numpy()
