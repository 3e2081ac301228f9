"""Prepares observations for a model. All is learned from training units, and no row depends on a later one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError, ModelError
from inference.internal import whole_number
from networks.internal import INDEX, settle, shaped
from virmalab.records.health_index import HealthIndex
from virmalab.records.regimes import Regimes
from virmalab.records.wild import are_wild, baselines

_LONG_TAILED = 2.0
_EARLY_LIFE = 0.1
"""The span of a baseline, as a share of the median history."""


@dataclass(frozen=True, eq=False)
class Preparation:
    """The steps, in order. Rows must be in order of time within each unit.

    sensors, floors: the columns kept. One with a positive floor is raised to at least that, and its logarithm taken.
    regimes: None where no settings were named.
    means, spreads: by regime and sensor, for standardising.
    baseline: how many first records give a unit's own level, which until then is their mean so far.
    index: joins the observations and their baselines. Without it, the baseline is taken off each sensor.
    keeps_sensors: whether the sensors follow the index, for a pool in which some models read them.
    """

    sensors: Sequence[str]
    floors: Any
    regimes: Regimes | None
    means: Any
    spreads: Any
    baseline: int = 0
    index: HealthIndex | None = None
    keeps_sensors: bool = False

    def __post_init__(self) -> None:
        size, count = len(self.sensors), 1 if self.regimes is None else len(self.regimes.centres)
        settle(self, floors=shaped("floors", self.floors, size), baseline=whole_number("baseline", self.baseline, 0))
        settle(self, **{name: shaped(name, getattr(self, name), count, size) for name in ("means", "spreads")})
        if not size or self.spreads.min() <= 0 or (self.index is not None and len(self.index.weights) != 2 * size + 1):
            raise ModelError("the preparation does not fit its sensors")

    @staticmethod
    def fit(
        observations: pd.DataFrame,
        settings: pd.DataFrame,
        units: pd.Series,
        left: np.ndarray,
        *,
        health_index: bool,
        baseline: bool | None,
    ) -> Preparation:
        """`left` is each row's time to failure, or NaN. By default a baseline is used if it helps an index."""
        scaling = Preparation.scaling(observations, settings, units)
        return scaling.completed(observations.join(settings), units, left, health_index=health_index, baseline=baseline)

    @staticmethod
    def scaling(observations: pd.DataFrame, settings: pd.DataFrame, units: pd.Series) -> Preparation:
        """The steps before the baseline."""
        regimes = Regimes.find(settings) if len(settings.columns) else None
        own = _regimes_of(settings, regimes)
        observations, units, own = (values[own >= 0] for values in (observations, units, own))
        observations = observations.mask(are_wild(observations, own, units.to_numpy()))
        observations = observations.loc[:, observations.groupby(own).nunique().max() > 1]
        if observations.empty:
            raise EvidenceError("every sensor is constant")
        floors = np.where((observations.min() > 0) & (observations.skew() > _LONG_TAILED), observations.min() / 10, 0.0)
        logged = pd.DataFrame(_logged(observations.to_numpy(), floors))
        by_regime = logged.groupby(own)
        means = by_regime.mean().reindex(range(1 if regimes is None else len(regimes.centres))).fillna(logged.mean())
        spreads = by_regime.std().where(by_regime.nunique() > 1).reindex(means.index)
        spreads = spreads.fillna(spreads.mean())
        return Preparation(list(observations), floors, regimes, means.to_numpy(), spreads.to_numpy())

    def completed(
        self, table: pd.DataFrame, units: pd.Series, left: np.ndarray, *, health_index: bool, baseline: bool | None
    ) -> Preparation:
        """A scaling with its baseline and its index."""
        own = _regimes_of(table, self.regimes)
        table, units, left, own = (values[own >= 0] for values in (table, units, left, own))
        early = max(round(_EARLY_LIFE * units.value_counts().median()), 1)
        if not health_index:
            return replace(self, baseline=early if baseline else 0)
        scores = self.scores(table)
        scores = scores.mask(are_wild(scores, np.zeros_like(own), units.to_numpy()))
        index = HealthIndex.fit(np.hstack([scores, baselines(scores, units, early)]), units, left, baseline)
        return replace(self, baseline=early if index.weights[len(self.sensors) : -1].any() else 0, index=index)

    def apply(self, table: pd.DataFrame, units: pd.Series) -> pd.DataFrame:
        scores = self.scores(table)
        levels = baselines(scores, units, self.baseline)
        if self.index is None:
            return scores - levels.fillna(0.0)
        index = self.index.of(np.hstack([scores, levels]))
        joined = pd.DataFrame({INDEX: np.where(scores.isna().all(axis=1), np.nan, index)}, table.index)
        return joined.join(scores) if self.keeps_sensors else joined

    def scores(self, table: pd.DataFrame) -> pd.DataFrame:
        """The sensors, standardised. A row whose regime is unknown is a gap."""
        own = _regimes_of(table, self.regimes)
        values = (_logged(table[list(self.sensors)].to_numpy(), self.floors) - self.means[own]) / self.spreads[own]
        return pd.DataFrame(np.where(own[:, None] < 0, np.nan, values), table.index, list(self.sensors))

    def describe(self) -> Iterator[str]:
        regimes = f", in each of {len(self.means)} operating regimes" * (len(self.means) > 1)
        yield f"Sensors are standardised{regimes}."
        if self.regimes is not None and len(self.means) == 1:
            yield "The settings fall into no separate regimes, so their effect on the sensors is not taken off."
        if logged := [name for name, floor in zip(self.sensors, self.floors, strict=True) if floor]:
            yield f"Long-tailed, and so taken as logarithms: {', '.join(logged)}."
        if self.baseline:
            yield f"Each unit is compared with its own first {self.baseline} records."
        if self.index is not None:
            yield "The sensors are joined into a health index, which rises from about 0 to about 1 at failure."


def _logged(values: np.ndarray, floors: np.ndarray) -> np.ndarray:
    return np.where(floors > 0, np.log(np.maximum(values, np.where(floors > 0, floors, 1.0))), values)


def _regimes_of(table: pd.DataFrame, regimes: Regimes | None) -> np.ndarray:
    return np.zeros(len(table), dtype=int) if regimes is None else regimes.of(table)
