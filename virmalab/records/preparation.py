"""Prepares sensor readings for a model. All is learned from training units, and no row depends on a later one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist

from dbn_engine import EvidenceError
from networks.sensors.clusters import cluster

INDEX = "health index"
_MOST_REGIMES, _RAREST_REGIME = 12, 0.005
_CLEARLY_APART = 8.0
"""The least distance between two regimes, in radii of the widest one."""
_LONG_TAILED = 2.0
_EARLY_LIFE, _FADING = 0.1, 0.3
"""Shares of the median life: the span of a baseline, and the time scale of the index's target."""


@dataclass(frozen=True, eq=False)
class Preparation:
    """The steps, in order. Rows must be in order of time within each unit.

    sensors, floors: the columns kept. One with a positive floor is raised to at least that, and its logarithm taken.
    settings, centres, reaches: a row's regime is the nearest centre, in units of `reaches`.
    means, spreads: by regime and sensor, for standardising.
    baseline: how many first records give a unit's own level, which until then is their mean so far.
    index: the weights of the readings, of the baselines and of 1. Without it, the baseline is taken off each sensor.
    """

    sensors: Sequence[str]
    floors: Any
    settings: Sequence[str]
    centres: Any
    reaches: Any
    means: Any
    spreads: Any
    baseline: int = 0
    index: Any = None

    def __post_init__(self) -> None:
        size, regimes = len(self.sensors), (len(self.means), len(self.settings))
        shapes = {"floors": (size,), "centres": regimes, "reaches": regimes[1:], "index": (2 * size + 1,)}
        for name in (field.name for field in fields(self) if field.name not in ("sensors", "settings", "baseline")):
            if getattr(self, name) is not None or name != "index":
                shape = shapes.get(name, (regimes[0], size))
                object.__setattr__(self, name, np.array(getattr(self, name), dtype=float).reshape(shape))

    @staticmethod
    def fit(
        readings: pd.DataFrame,
        settings: pd.DataFrame,
        units: pd.Series,
        left: np.ndarray,
        *,
        health_index: bool,
        baseline: bool | None,
    ) -> Preparation:
        """`left` is each row's time to failure, or NaN. By default a baseline is used if it helps an index."""
        centres, reaches = _find_regimes(settings.to_numpy())
        by_regime = readings.groupby(_nearest(settings.to_numpy(), centres, reaches))
        readings = readings.loc[:, by_regime.nunique().max() > 1]
        if readings.empty:
            raise EvidenceError("every sensor is constant")
        floors = np.where((readings.min() > 0) & (readings.skew() > _LONG_TAILED), readings.min() / 10, 0.0)
        logged = pd.DataFrame(_logged(readings.to_numpy(), floors))
        by_regime = logged.groupby(_nearest(settings.to_numpy(), centres, reaches))
        means = by_regime.mean().reindex(range(len(centres))).fillna(logged.mean())
        spreads = by_regime.std().where(by_regime.nunique() > 1).reindex(means.index)
        early = max(round(_EARLY_LIFE * units.value_counts().median()), 1)
        names = list(settings.columns) if len(centres) > 1 else []
        scaling = Preparation(
            list(readings),
            floors,
            names,
            centres[:, : len(names)],
            reaches[: len(names)],
            means,
            spreads.fillna(spreads.mean()),
            early,
        )
        if not health_index:
            return replace(scaling, baseline=early if baseline else 0)
        index = _fit_index(*scaling._standardise(readings.join(settings), units), units, left, baseline)
        return replace(scaling, baseline=early if index[len(floors) : -1].any() else 0, index=index)

    def apply(self, table: pd.DataFrame, units: pd.Series) -> pd.DataFrame:
        scores, baselines = self._standardise(table, units)
        if self.index is None:
            return scores - baselines
        index = _design(scores, baselines, units) @ self.index
        return pd.DataFrame({INDEX: np.where(scores.isna().all(axis=1), np.nan, index)}, table.index)

    def _standardise(self, table: pd.DataFrame, units: pd.Series) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The scores and the baselines. A row whose regime is unknown is a gap."""
        settings = table[list(self.settings)].to_numpy()
        regimes = _nearest(settings, self.centres, self.reaches)
        values = (_logged(table[list(self.sensors)].to_numpy(), self.floors) - self.means[regimes]) / self.spreads[
            regimes
        ]
        scores = pd.DataFrame(np.where(regimes[:, None] < 0, np.nan, values), table.index, list(self.sensors))
        is_early = scores.notna() & (scores.notna().groupby(units).cumsum() <= self.baseline)
        return scores, scores.where(is_early, 0.0).groupby(units).cumsum() / is_early.groupby(units).cumsum().clip(
            lower=1
        )

    def describe(self) -> Iterator[str]:
        regimes = f", in each of {len(self.means)} operating regimes" * (len(self.means) > 1)
        yield f"Sensors are standardised{regimes}."
        if logged := [name for name, floor in zip(self.sensors, self.floors, strict=True) if floor]:
            yield f"Long-tailed, and so taken as logarithms: {', '.join(logged)}."
        if self.baseline:
            yield f"Each unit is compared with its own first {self.baseline} records."
        if self.index is not None:
            yield "The sensors are joined into a health index, which rises from about 0 to about 1 at failure."


def _logged(values: np.ndarray, floors: np.ndarray) -> np.ndarray:
    return np.where(floors > 0, np.log(np.maximum(values, np.where(floors > 0, floors, 1.0))), values)


def _nearest(settings: np.ndarray, centres: np.ndarray, reaches: np.ndarray) -> np.ndarray:
    """Each row's regime, or -1 where a setting is missing."""
    if len(centres) == 1:
        return np.zeros(len(settings), dtype=int)
    distances = np.column_stack([(((settings - centre) / reaches) ** 2).sum(axis=1) for centre in centres])
    return np.where(np.isnan(distances[:, 0]), -1, distances.argmin(axis=1))


def _find_regimes(settings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The clearest clustering of the settings, or one regime if none is clear."""
    known = settings[~np.isnan(settings).any(axis=1)]
    if not known.size:
        return np.zeros((1, settings.shape[1])), np.ones(settings.shape[1])
    reaches = np.where(np.ptp(known, axis=0) > 0, known.std(axis=0), 1.0)
    scores, best, centres = pd.DataFrame(known / reaches), _CLEARLY_APART, known.mean(axis=0, keepdims=True)
    for count in range(2, _MOST_REGIMES + 1):
        groups = scores.groupby(cluster(known, count))
        if groups.ngroups == count and groups.size().min() > max(_RAREST_REGIME * len(known), 2):
            radius = np.sqrt(groups.var().sum(axis=1).max())
            if (apart := pdist(groups.mean()).min() / max(radius, 1e-9)) > best:
                best, centres = apart, groups.mean().to_numpy() * reaches
    return centres, reaches


def _design(scores: pd.DataFrame, baselines: pd.DataFrame, units: pd.Series) -> np.ndarray:
    """A missing sensor keeps its last value."""
    return np.column_stack([scores.groupby(units).ffill().fillna(0.0), baselines, np.ones(len(scores))])


def _fit_index(
    scores: pd.DataFrame, baselines: pd.DataFrame, units: pd.Series, left: np.ndarray, baseline: bool | None
) -> np.ndarray:
    """A ridge regression of exp(-time left / scale) on the readings of the failed units.

    The baselines are left out, taken off whole, or given weights of their own, as held-out units favour.
    """
    if not (failed := ~np.isnan(left)).any():
        raise EvidenceError("a health index needs a unit that ran to failure")
    design, owners = _design(scores, baselines, units)[failed], pd.factorize(units[failed], sort=True)[0]
    target = np.exp(-left[failed] / (_FADING * pd.Series(left[failed]).groupby(owners).max().median() or 1.0))
    size, free = scores.shape[1], np.eye(design.shape[1])
    without = np.delete(free, np.s_[size:-1], axis=1)
    forms = [without, without - np.roll(without, size, axis=0) * (np.arange(size + 1) < size), free]

    def weights(form: np.ndarray, rows: np.ndarray) -> np.ndarray:
        own = design[rows] @ form
        ridge = np.diag(np.append(np.full(own.shape[1] - 1, 1e-3 * len(own)), 1e-9))
        return form @ np.linalg.solve(own.T @ own + ridge, own.T @ target[rows])

    def error(form: np.ndarray) -> float:
        folds = (owners % 5 == fold for fold in range(5))
        return sum(float(np.sum((design[own] @ weights(form, ~own) - target[own]) ** 2)) for own in folds)

    return weights(min(forms if baseline is None else forms[1:] if baseline else forms[:1], key=error), owners >= 0)
