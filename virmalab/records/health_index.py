"""One number that joins many sensors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError
from inference.internal import patterns
from networks.internal import settle, shaped

_FADING = 0.3
"""The time scale of the target, as a share of the median life."""
_RIDGE = 1e-3


@dataclass(frozen=True, eq=False)
class HealthIndex:
    """The `weights` of each sensor, of each baseline and of 1. By the `mean` and `cov` of those terms, the ones that
    a row has stand in for the ones that it lacks.
    """

    weights: Any
    mean: Any
    cov: Any

    def __post_init__(self) -> None:
        size = len(self.mean)
        settle(self, weights=shaped("weights", self.weights, size + 1), mean=shaped("mean", self.mean, size))
        settle(self, cov=shaped("cov", self.cov, size, size))

    @staticmethod
    def fit(terms: np.ndarray, units: pd.Series, left: np.ndarray, baseline: bool | None) -> HealthIndex:
        """A ridge regression of exp(-time left / scale) over the failed units.

        The baselines are left out, taken off whole, or given weights of their own, as held-out units favour.
        """
        if not (failed := ~np.isnan(left)).any():
            raise EvidenceError("a health index needs a unit that ran to failure")
        variances, axes = np.linalg.eigh(pd.DataFrame(terms).cov().fillna(0.0))
        size, free = terms.shape[1] // 2, np.eye(terms.shape[1] + 1)
        blank = HealthIndex(free[0], np.nanmean(terms, axis=0), axes * variances.clip(_RIDGE) @ axes.T)
        design, owners = blank._completed(terms[failed]), pd.factorize(units[failed], sort=True)[0]
        target = np.exp(-left[failed] / (_FADING * pd.Series(left[failed]).groupby(owners).max().median() or 1.0))
        without = np.delete(free, np.s_[size:-1], axis=1)
        forms = [without, without - np.roll(without, size, axis=0) * (np.arange(size + 1) < size), free]

        def weights(form: np.ndarray, rows: np.ndarray) -> np.ndarray:
            own = design[rows] @ form
            ridge = np.diag(np.append(np.full(own.shape[1] - 1, _RIDGE * len(own)), 0)) + 1e-9 * np.eye(own.shape[1])
            return form @ np.linalg.solve(own.T @ own + ridge, own.T @ target[rows])

        def error(form: np.ndarray) -> float:
            folds = (owners % 5 == fold for fold in range(5))
            return sum(float(np.sum((design[own] @ weights(form, ~own) - target[own]) ** 2)) for own in folds)

        best = min(forms if baseline is None else forms[1:] if baseline else forms[:1], key=error)
        return replace(blank, weights=weights(best, owners >= 0))

    def of(self, terms: np.ndarray) -> np.ndarray:
        return self._completed(terms) @ self.weights

    def _completed(self, terms: np.ndarray) -> np.ndarray:
        filled = terms.copy()
        for rows, seen in patterns(terms):
            if not seen.all():
                gains = np.linalg.solve(self.cov[np.ix_(seen, seen)], self.cov[seen])
                filled[rows] = np.where(seen, terms[rows], self.mean + (terms[rows] - self.mean)[:, seen] @ gains)
        return np.column_stack([filled, np.ones(len(terms))])
