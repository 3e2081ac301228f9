"""A fitted lifetime distribution with its covariates, and how little is known of its parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, roots_hermitenorm

from dbn_engine import ModelError
from dbn_engine.internal import Duration
from inference.internal import generator
from networks.covariates.design import Design
from networks.lifetimes.families import Family, family_of
from networks.lifetimes.mixed_life import Components

_SHAPE_NODES = 3
_SCALE_NODES = {0.1: 2, 0.4: 5, 1.0: 11, np.inf: 41}
"""By the standard deviation of a row's log scale, in interquartile ranges of the log life."""
_PIVOTS = expit(np.linspace(-12, 4, 65))
_DIFFERENCE = 1e-4
_LARGEST_LOG = 200
_LARGEST_SHIFT = 2


@dataclass(frozen=True, eq=False)
class FittedLife:
    """`law` is the average unit's, and `coefficients` are those of the `design` on the log speed.

    `covariance` is of those and then of the logarithms of the law's free parameters. With none, all are taken as known.
    `spread_bias` is by how much the fit understates the logarithm of the spread of lives.
    """

    law: Duration
    covariance: np.ndarray | None = None
    design: Design = field(default_factory=lambda: Design([]))
    coefficients: np.ndarray = field(default_factory=lambda: np.zeros(0))
    spread_bias: float = 0.0

    def __post_init__(self) -> None:
        width = self.design.width
        if self.coefficients.shape != (width,) or not np.isfinite(self.coefficients).all():
            raise ModelError("the coefficients do not fit the covariates")
        if not 0 <= self.spread_bias <= 1:
            raise ModelError("the bias of the spread must be from 0 to 1")
        if self.covariance is None:
            return
        if self.covariance.shape not in {(width + 1,) * 2, (width + 2,) * 2} or not np.isfinite(self.covariance).all():
            raise ModelError("the covariance does not fit the parameters")
        if np.linalg.eigvalsh(self.covariance)[0] < -1e-9 * np.abs(self.covariance).max():
            raise ModelError("the covariance is not positive semi-definite")

    def to_json(self) -> dict[str, Any]:
        """All but the law."""
        covariance = None if self.covariance is None else self.covariance.tolist()
        return {
            "covariates": self.design.to_json(),
            "coefficients": self.coefficients.tolist(),
            "covariance": covariance,
            "spread_bias": self.spread_bias,
        }

    @staticmethod
    def from_json(law: Duration, stored: Mapping[str, Any]) -> "FittedLife":
        covariance = None if stored.get("covariance") is None else np.array(stored["covariance"], dtype=float)
        design = Design.from_json(stored.get("covariates", []))
        coefficients = np.array(stored.get("coefficients", []), dtype=float)
        return FittedLife(law, covariance, design, coefficients, stored.get("spread_bias", 0.0))

    def speeds(self, covariates: pd.DataFrame) -> np.ndarray:
        return np.exp(self.design.matrix(covariates) @ self.coefficients)

    def law_for(self, covariates: Mapping[str, Any]) -> Duration:
        return self.law.stretched(1 / self.speeds(self.design.one_row(covariates)).item())

    def draws(self, covariates: Mapping[str, Any] | None, count: int, seed: Any) -> list[Duration]:
        """Of a unit's distribution, or with no covariates the average unit's. A seed draws alike for all units."""
        if self.covariance is None:
            raise ModelError("the model has no covariance of its parameters, so none can be drawn")
        row = None if covariates is None else self.design.one_row(covariates)
        columns = np.zeros(self.design.width) if row is None else self.design.matrix(row)[0]
        joint = self._joint()
        random = generator(seed)
        scores = random.standard_normal(count)
        along = joint[-2] / (np.sqrt(joint[-2, -2]) or 1)
        rest = joint - np.outer(along, along)
        across = random.multivariate_normal(0 * along, rest, count, method="eigh", check_valid="ignore")
        scores, log_shapes, bends, widths = self._shapes(scores)
        moves = np.outer(scores, along) + widths[:, None] * across
        log_scales = self._logs[1] + moves[:, -1] + bends - (self.coefficients + moves[:, :-2]) @ columns
        if row is not None:
            log_scales += np.sqrt(self._unknown_variance(row)) * random.standard_normal(count)
        logs = np.linalg.solve(self._family.to_scipy(), [log_shapes, log_scales])
        return [self._family.build(*own) for own in np.exp(logs.T.clip(-_LARGEST_LOG, _LARGEST_LOG))]

    def at_estimates(self, covariates: pd.DataFrame) -> Components:
        """For each row, its one distribution if the parameters are as they were fitted."""
        shape, scale = self._family.scipy_arguments(self.law)
        ones = np.ones(len(covariates))
        return Components(self._family, np.arange(len(ones)), shape * ones, scale / self.speeds(covariates), ones)

    def components(self, covariates: pd.DataFrame) -> Components:
        """For each row, the mixture of distributions over the uncertain parameters, by Gauss-Hermite quadrature."""
        matrix, joint = self.design.matrix(covariates), self._joint()
        loadings = np.column_stack([-matrix, np.zeros(len(matrix)), np.ones(len(matrix))])
        scores, shape_weights = _nodes(_SHAPE_NODES if joint[-2, -2] else 1)
        scores, log_shapes, bends, widths = self._shapes(scores)
        along = loadings @ joint[-2] / (np.sqrt(joint[-2, -2]) or 1)
        centres = (self._logs[1] - matrix @ self.coefficients)[:, None] + np.outer(along, scores) + bends
        variances = np.maximum(((loadings @ joint) * loadings).sum(axis=1) - along**2, 0)
        across = np.sqrt(np.outer(variances, widths**2) + self._unknown_variance(covariates)[:, None])
        sizes = np.nan_to_num(across.mean(axis=1) / self._family.spread(self._logs[0]))
        classes = np.searchsorted([0, *_SCALE_NODES], sizes)
        parts = []
        for place in np.unique(classes):
            nodes, weights = _nodes([1, *_SCALE_NODES.values()][place])
            own = np.flatnonzero(classes == place)
            rows, shapes, scales = (axis.ravel() for axis in np.meshgrid(own, range(len(scores)), range(len(nodes))))
            log_scales = centres[rows, shapes] + across[rows, shapes] * nodes[scales]
            parts.append((rows, shapes, log_scales, shape_weights[shapes] * weights[scales]))
        rows, shapes, log_scales, weights = map(np.concatenate, zip(*parts, strict=True))
        scales = np.exp(log_scales.clip(-_LARGEST_LOG, _LARGEST_LOG))
        return Components(self._family, rows, np.exp(log_shapes)[shapes], scales, weights)

    @property
    def _family(self) -> Family:
        return family_of(self.law)

    @property
    def _logs(self) -> np.ndarray:
        """Of the shape and the scale."""
        return np.log(self._family.scipy_arguments(self.law))

    def _joint(self) -> np.ndarray:
        """The covariance of the coefficients, the log shape and the log scale."""
        change = np.eye(self.design.width + 2)
        if self.covariance is None:
            return 0 * change
        change[-2:, -2:] = self._family.to_scipy()
        change = change[:, : len(self.covariance)]
        return change @ self.covariance @ change.T

    def _unknown_variance(self, covariates: pd.DataFrame) -> np.ndarray:
        return self.design.unknown_variance(covariates, self.coefficients, self._joint()[:-2, :-2])

    def _shapes(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For standard normal scores: those less the fit's bias, their log shapes, and the `_bend` of each.

        Last, the factor on all other errors: as in Student's t, they are larger if lives are more spread.
        """
        log_shape, error = self._logs[0], np.sqrt(self._joint()[-2, -2])
        spread, next_to_it = np.log(self._family.spread([log_shape, log_shape + _DIFFERENCE]))
        with np.errstate(all="ignore"):
            shift = self.spread_bias * _DIFFERENCE / (next_to_it - spread) / error
        scores = scores * np.exp(self.spread_bias) + np.clip(np.nan_to_num(shift), -_LARGEST_SHIFT, _LARGEST_SHIFT)
        log_shapes = log_shape + error * scores
        widths = self._family.spread(log_shapes) / np.exp(spread)
        return scores, log_shapes, self._bend(error * scores), np.where(np.isfinite(widths), widths, 1)

    def _bend(self, moves: np.ndarray) -> np.ndarray:
        """What to add to the log scale when the log shape moves, beyond the straight line of the covariance.

        The ages pin down one quantile best, an early one if few units failed. Likely parameters lie along the curve
        that keeps it in place, and its tangent would overstate or understate every early risk.
        """
        (shape_variance, shared), _ = self._joint()[-2:, -2:]
        if not shape_variance:
            return np.zeros(len(moves))
        shapes = np.exp(self._logs[0] + np.array([0, _DIFFERENCE, *moves]))
        with np.errstate(all="ignore"):
            quantiles = np.log(self._family.in_scipy.ppf(_PIVOTS[:, None], shapes))
            slopes = (quantiles[:, 1] - quantiles[:, 0]) / _DIFFERENCE
            pivot = np.nan_to_num(np.abs(slopes + shared / shape_variance), nan=np.inf).argmin()
            bends = quantiles[pivot, 0] + slopes[pivot] * moves - quantiles[pivot, 2:]
        return np.where(np.isfinite(bends), bends, 0)


def _nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = roots_hermitenorm(count)
    return nodes, weights / weights.sum()
