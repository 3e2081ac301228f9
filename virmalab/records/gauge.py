"""A rough measure of wear that needs no model: 0 for a new unit, and 1 at failure."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from dbn_engine import ModelError
from inference.internal import whole_number
from networks.internal import noise_of, settle, shaped

_FIRST_SHARE = 0.05
"""A unit's first level is taken over this share of the median history."""
_LEAST_UNITS, _LEAST_RECORDS, _FOLDS, _AGES = 3, 3, 5, 30
_RARE = 0.005
_LEAST_WEAR = 0.05
"""A new unit is past a limit about so seldom, and no limit is less than this."""
_HALF_WORN = 0.5
"""However little a few units tell, a first level above this and above all of theirs is not a new unit's."""


@dataclass(frozen=True, eq=False)
class WearGauge:
    """The linear discriminant between the sensors' levels when `new`, and those after their `change` to failure.

    noise: of one observation's wear.
    window, count: the time, and the usual number of records, over which a first level is taken.
    units: how many lives it was learned from.
    spread, limit: the standard deviation of their first levels, and the most that a new unit's should be.
    profile: a row for each of some ages: that age; the mean, the standard deviation and the limit of the wear gained
    by then; and the share of units that had not failed.
    """

    new: Any
    change: Any
    weights: Any
    noise: float = 0.0
    window: float = 0.0
    count: int = 1
    units: int = 1
    spread: float = 0.0
    limit: float = 0.0
    profile: Any = ((0.0,) * 5,)

    def __post_init__(self) -> None:
        settle(
            self, **{name: shaped(name, getattr(self, name), len(self.new)) for name in ("new", "change", "weights")}
        )
        settle(self, **{name: whole_number(name, getattr(self, name)) for name in ("count", "units")})
        settle(self, profile=shaped("profile", self.profile, len(self.profile), 5))
        if not all(getattr(self, name) >= 0 for name in ("noise", "window", "spread", "limit")):
            raise ModelError("the gauge of wear has a negative figure")

    @staticmethod
    def fit(
        scores: np.ndarray, life: np.ndarray, times: np.ndarray, failed: np.ndarray, threshold: float | None
    ) -> WearGauge | None:
        """From lives that are seen from new and no further than their failures. `failed` is for each record's life.

        There is none if they are too few, or if their ends do not stand out from their beginnings.
        """
        is_observed = ~np.isnan(scores).all(axis=1)
        scores, times, failed = scores[is_observed], times[is_observed], failed[is_observed]
        life = pd.factorize(life[is_observed])[0]
        if life.max(initial=0) + 1 < _LEAST_UNITS or (threshold is None and not failed.any()):
            return None
        table, ages = pd.DataFrame(scores), _ages(life, times)
        window = _FIRST_SHARE * pd.Series(ages).groupby(life).max().median()
        is_early = ages <= window
        is_late = failed & (table.groupby(life).cumcount(ascending=False).to_numpy() < _LEAST_RECORDS)
        firsts = table[is_early].groupby(life[is_early]).median()
        new = firsts.median().fillna(0.0).to_numpy()
        ends = table[is_late].groupby(life[is_late]).median().median().to_numpy() if threshold is None else threshold
        if not (change := np.nan_to_num(ends - new)).any():
            return None
        early = table[is_early].clip(*(table[is_early].quantile(share) for share in (0.05, 0.95)), axis=1)
        levels = np.empty(len(firsts))
        for fold in range(_FOLDS):  # Many sensors can be weighted to make a few units look alike, but not another.
            weights = _discriminant(early[life[is_early] % _FOLDS != fold], change, len(firsts))
            levels[fold::_FOLDS] = WearGauge(new, change, weights).of(firsts.to_numpy()[fold::_FOLDS])
        count = int(np.median(np.bincount(life[is_early])))
        gauge = WearGauge(new, change, _discriminant(early, change, len(firsts)), 0.0, window, count, len(firsts))
        return gauge._calibrated(gauge.of(scores), life, times, failed, levels[~np.isnan(levels)])

    def _calibrated(
        self, wear: np.ndarray, life: np.ndarray, times: np.ndarray, failed: np.ndarray, levels: np.ndarray
    ) -> WearGauge | None:
        courses = self.courses(wear, life, times).assign(wear=wear, failed=failed).dropna()
        lives = [own for _, own in courses.groupby(life[courses.index])]
        noises = [noise_of(own["wear"].to_numpy()) for own in lives if len(own) > 2]
        if min(len(lives), len(levels)) < _LEAST_UNITS or not noises or np.median(noises) > 1:
            return None
        lasts = np.array([own["age"].iloc[-1] for own in lives])
        has_failed = np.array([own["failed"].iloc[0] for own in lives])
        ages = np.linspace(0, np.sort(np.where(has_failed, lasts.max(), lasts))[-_LEAST_UNITS], _AGES)
        gains = np.array([np.interp(ages, own["age"], own["gain"]) for own in lives])
        has_ended = ages > lasts[:, None]
        gains[has_ended & ~has_failed[:, None]] = np.nan
        means, spreads = np.nanmean(gains, axis=0), np.nanstd(gains, axis=0, ddof=1)
        limits = np.maximum(means + _reach((~np.isnan(gains)).sum(axis=0)) * spreads, np.nanmax(gains, axis=0))
        limits = np.maximum.accumulate(limits.clip(_LEAST_WEAR))
        lasting = 1 - (has_ended & has_failed[:, None]).sum(axis=0) / (len(lives) + 1)
        spread = float(levels.std(ddof=1))
        limit = np.clip(levels.mean() + _reach(len(levels)) * spread, _LEAST_WEAR, _HALF_WORN)
        limit = max(limit, np.quantile(levels, 0.98) + _LEAST_WEAR)
        profile = np.column_stack([ages, means, spreads, limits, lasting])
        return replace(self, noise=float(np.median(noises)), spread=spread, limit=float(limit), profile=profile)

    def of(self, scores: np.ndarray) -> np.ndarray:
        """For each record; NaN where the sensors that it has bear less than half of the weight."""
        share = ~np.isnan(scores) @ (self.weights * self.change)
        return np.nan_to_num(scores - self.new) @ self.weights / np.where(share >= 0.5, share, np.nan)

    def courses(self, wear: np.ndarray, life: np.ndarray, times: np.ndarray) -> pd.DataFrame:
        """For each record, from those up to it: the `age` since its life's first observation; the `first` level, and
        the `count` of observations behind that; and the `gain` since.
        """
        seen = pd.Series(wear).dropna()
        owners = life[seen.index]
        ages = pd.Series(_ages(owners, times[seen.index]), seen.index)
        early = seen[ages <= self.window].groupby(owners[ages <= self.window])
        level = seen.groupby(owners).rolling(max(self.count, _LEAST_RECORDS), min_periods=1).median().droplevel(0)
        parts = {"age": ages, "first": early.expanding().median().droplevel(0), "count": early.cumcount() + 1}
        table = pd.DataFrame(parts | {"level": level}, index=pd.RangeIndex(len(wear))).groupby(life).ffill()
        return table.assign(gain=table.pop("level") - table["first"])

    def expected(self, ages: Any) -> pd.DataFrame:
        """The profile at these ages. Beyond its last, no gain is too much."""
        known, *columns = self.profile.T
        names = ("gain", "spread", "limit", "lasting")
        table = pd.DataFrame({name: np.interp(ages, known, own) for name, own in zip(names, columns, strict=True)})
        return table.assign(limit=table["limit"].mask(np.asarray(ages) > known[-1], np.inf))

    def added_variance(self, counts: Any) -> Any:
        """Of a first level that is the median of fewer observations than usual."""
        return np.pi / 2 * self.noise**2 * np.maximum(1 / counts - 1 / self.count, 0)


def _ages(life: np.ndarray, times: np.ndarray) -> np.ndarray:
    return times - pd.Series(times).groupby(life).transform("first").to_numpy()


def _reach(count: Any) -> Any:
    """How many standard deviations above the mean of so many values another one seldom lies."""
    return stdtrit(count - 1, 1 - _RARE) * np.sqrt(1 + 1 / count)


def _discriminant(early: pd.DataFrame, change: np.ndarray, units: int) -> np.ndarray:
    """The sensors' correlations are shrunk, the more the fewer the units."""
    if len(change) == 1:
        return 1 / change
    cov = early.fillna(early.mean()).cov().fillna(0.0).to_numpy()
    share = len(change) / (len(change) + units)
    weights = np.linalg.solve((1 - share) * cov + np.diag(share * np.diag(cov) + 1e-3), change)
    return weights / (weights @ change)
