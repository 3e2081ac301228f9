"""The distribution of lives that a curve model starts from: normal after a power, and sped up by covariates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import softmax

from networks.covariates.design import Block, Design
from networks.covariates.shrinkage import price
from networks.covariates.term import CURVED
from networks.sensors.histories import Histories

_POWERS = (0.1, 0.25, 0.5, 0.75, 1.0, 1.5)
_PULL_TO_A_ROOT = 2.0
"""The precision's half of a normal prior on the power, about a half."""
_PENALTIES = np.geomspace(0.03, 3000, 11)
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
    """A ridge regression; with its number of free coefficients, and the unshrunk ones with their covariance.

    Fleets with sensors are small, and there dropping a covariate costs more than it saves. So the penalties are
    averaged by their leave-one-out likelihood, and only curves must pay their price.
    """
    count, width = columns.shape
    if not width:
        return np.empty(0), 1.0, np.empty(0), np.empty((0, 0))
    is_curved = np.concatenate([np.full(one.columns.stop - one.columns.start, one.kind == CURVED) for one in blocks])
    centred, targets, added = columns - columns.mean(axis=0), logs.mean() - logs, doubt + _LEAST_SQUARES

    def ridge(penalty: float, kept: np.ndarray) -> tuple[float, np.ndarray, float, np.ndarray]:
        inverse = np.linalg.inv((centred * kept).T @ (centred * kept) + penalty * np.eye(width)) * np.outer(kept, kept)
        solved, leverages = inverse @ centred.T @ targets, (centred @ inverse * centred).sum(axis=1) + 1 / count
        held_out = (targets - centred @ solved) / np.maximum(1 - leverages, 1e-6)
        return -count / 2 * np.log(held_out @ held_out + added), solved, leverages.sum(), inverse

    straight, curved = ([ridge(one, kept) for one in _PENALTIES] for kept in (~is_curved, np.ones(width)))
    gain = max(fit[0] for fit in curved) - max(fit[0] for fit in straight)
    fits = curved if gain > max(map(price, blocks)) else straight
    weights = softmax([fit[0] for fit in fits])
    _, unshrunk, freedom, inverse = fits[0]
    variance = (((targets - centred @ unshrunk) ** 2).sum() + added) / max(count - freedom, 1)
    return weights @ [fit[1] for fit in fits], weights @ [fit[2] for fit in fits], unshrunk, variance * inverse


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
