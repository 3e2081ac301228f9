"""Recorded ages as spells at risk, and their likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError
from inference.internal import aligned, as_flags, as_frame, as_numbers, is_frame


@dataclass(frozen=True)
class Spells:
    """Each is watched from the age `entry`, known to work at `since`, and `failed` or still running by its age.

    `since` is the age itself unless a failure is interval-censored. Where a unit has several spells, `owners` numbers
    the units. `covariates` has a row for each spell.
    """

    ages: np.ndarray
    failed: np.ndarray
    entry: np.ndarray
    since: np.ndarray
    count: np.ndarray
    owners: np.ndarray | None = None
    covariates: pd.DataFrame | None = None

    @property
    def recurrent(self) -> bool:
        return goes_on_after_failure(self.ages, self.failed, self.owners).any().item()

    @property
    def shares(self) -> np.ndarray:
        """How many units each spell stands for, where a unit's several spells share it."""
        return self.count if self.owners is None else 1 / np.bincount(self.owners)[self.owners]

    @property
    def units(self) -> int:
        return int(self.count.sum() if self.owners is None else self.owners.max() + 1)

    @property
    def failures(self) -> int:
        return int(self.count[self.failed].sum())

    def mean_cumulative(self) -> pd.Series:
        """Nelson's estimate of the failures that a unit has had by each age at which one came."""
        ages, failures = np.unique(self.ages[self.failed], return_counts=True)
        watched = np.searchsorted(np.sort(self.entry), ages) - np.searchsorted(np.sort(self.ages), ages)
        return pd.Series(np.cumsum(failures / np.maximum(watched, 1)), pd.Index(ages, name="age"), name="failures")

    def merged(self) -> "Spells":
        """Equal spells as one with their count, which makes the likelihood of many like units quick."""
        rows = pd.DataFrame({name: getattr(self, name) for name in ("ages", "failed", "entry", "since", "count")})
        distinct = rows.groupby(["ages", "failed", "entry", "since"], as_index=False, sort=False).sum()
        return Spells(**{name: distinct[name].to_numpy() for name in distinct})

    def log_likelihood(self, family: Any, shape: float, log_scale: float | np.ndarray) -> float:
        """Under a `family` of `scipy.stats`. The logarithm of the time scale is one for all spells, or one for each."""
        with np.errstate(all="ignore"):
            return float(self.count @ self.terms(family, shape, log_scale))

    def terms(self, family: Any, shape: float, log_scale: float | np.ndarray) -> np.ndarray:
        """The log-likelihood of one unit of each spell."""
        is_exact = self.failed & (self.since == self.ages)
        is_interval = self.failed & ~is_exact
        is_late = self.entry > 0
        terms = np.empty(len(self.ages))
        with np.errstate(all="ignore"):
            ages, since, entry = np.array([self.ages, self.since, self.entry]) / np.exp(log_scale)
            terms[is_exact] = family.logpdf(ages[is_exact], shape) - np.broadcast_to(log_scale, ages.shape)[is_exact]
            terms[~is_exact] = family.logsf(since[~is_exact], shape)
            if is_interval.any():
                lasting = family.logsf(ages[is_interval], shape) - terms[is_interval]
                terms[is_interval] += np.log(-np.expm1(lasting))
            terms[is_late] -= family.logsf(entry[is_late], shape)
        return terms


def checked_spells(
    ages: Any, failed: Any, entry: Any, count: Any, since: Any, unit: Any, covariates: Any = None
) -> Spells:
    """From the arguments of `fit_lifetimes`: the rows that stand for a unit or more."""
    given = {"ages": ages, "failed": failed, "entry": entry, "count": count}
    given |= {name: value for name, value in {"since": since, "unit": unit}.items() if value is not None}
    frame = None if covariates is None else _as_table(covariates)
    if frame is not None:
        places = pd.Series(np.arange(len(frame)), frame.index)
        is_labelled = not isinstance(covariates, Mapping) or any(
            isinstance(one, pd.Series) for one in covariates.values()
        )
        given["covariates"] = places if is_labelled else places.to_numpy()
    table = aligned(**given, scalars=["ages", "failed", "entry", "count", "since"])
    if frame is not None:
        frame = frame.iloc[table["covariates"]]
    ages, entry, count = (as_numbers(table[name]) for name in ("ages", "entry", "count"))
    failed = as_flags(table["failed"])
    since = ages if since is None else as_numbers(table["since"])
    owners = None if unit is None else pd.factorize(table["unit"])[0]
    for is_sound, problem in lifetime_rules(ages, failed, entry, count, since, owners, frame):
        if not is_sound.all():
            raise EvidenceError(f"row {table.index[~is_sound].tolist()[0]!r}: {problem}")
    if not count[failed].any():
        raise EvidenceError("no unit failed, so no lifetime distribution can be fitted")
    if owners is not None and _repeats(owners).any():
        rows = np.lexsort((~failed, entry, ages, owners))
        owners = owners[rows]
    else:
        rows = np.flatnonzero(count > 0)
        owners = None
    ages, failed, entry, since, count = (column[rows] for column in (ages, failed, entry, since, count))
    if owners is not None:  # A unit goes on from the age of its last row, just as one that enters at that age.
        entry = np.maximum(entry, pd.Series(ages).groupby(owners).shift(fill_value=0).to_numpy())
    since = np.where(failed, np.maximum(since, entry), ages)
    return Spells(ages, failed, entry, since, count, owners, None if frame is None else frame.iloc[rows])


def _as_table(covariates: Any) -> pd.DataFrame:
    if is_frame(covariates):
        return as_frame(covariates)
    if isinstance(covariates, pd.Series):
        return covariates.to_frame("covariate" if covariates.name is None else covariates.name)
    if isinstance(covariates, Mapping) and all(np.ndim(column) == 1 for column in covariates.values()):
        return aligned(**{str(name): column for name, column in covariates.items()})
    raise EvidenceError("give the covariates as a DataFrame, or a mapping of names to columns, with a row for each age")


def goes_on_after_failure(ages: np.ndarray, failed: np.ndarray, owners: np.ndarray | None) -> np.ndarray:
    """For each row, whether it follows a failure of its unit."""
    follows = np.zeros(len(ages), dtype=bool)
    if owners is not None:
        order = np.lexsort((~failed, ages, owners))
        follows[order] = pd.Series(failed[order]).groupby(owners[order]).cumsum() > failed[order]
    return follows


def _repeats(owners: np.ndarray) -> np.ndarray:
    return pd.Series(owners).duplicated(keep=False).to_numpy()


def lifetime_rules(
    ages: Any,
    failed: Any,
    entry: Any,
    count: Any,
    since: Any,
    owners: np.ndarray | None,
    covariates: pd.DataFrame | None = None,
) -> list[tuple[np.ndarray, str]]:
    """For each rule that a table of lifetimes must keep: the rows that do, and the rule in words."""
    ages, failed, entry, count, since = np.broadcast_arrays(ages, failed, entry, count, since)
    is_running = failed == 0
    is_exact = is_running | (since == ages)
    rules = [
        (ages >= 0, "an age must be positive, or 0 for a unit still running"),
        ((ages > 0) | is_running, "an age at failure must be positive; leave out a unit that never worked"),
        ((entry >= 0) & (entry <= ages), "an age must have its entry from 0 up to it"),
        ((count >= 0) & (count % 1 == 0), "a count of units must be a whole number"),
        (
            is_running | ~np.isnan(since),
            "a failure needs the age when it was last seen working: 0 if it never was, or its own age if that is exact",
        ),
        (~((since < 0) | (since > ages)), "the age when last seen working must be from 0 up to the row's age"),
        (is_exact | (entry < ages), "a unit that was found failed must have its entry before that age"),
    ]
    if owners is None:
        return rules
    is_alone = not _repeats(owners).any()
    is_single = not goes_on_after_failure(ages, ~is_running, owners).any()
    has_changes = covariates is not None and (covariates.groupby(owners).nunique(dropna=False) > 1).any(axis=None)
    running = pd.Series(np.where(is_running, ages, np.nan)).groupby(owners)
    ends = running.transform("max").to_numpy()
    # Times between failures are exact and give a unit one end, so any other table is of periods or inspections.
    has_periods = has_changes or (running.nunique() > 1).any() or not is_exact.all()
    return [
        *rules,
        (owners >= 0, "the unit has no name"),
        (is_alone | (count == 1), "where units have several rows, each is one failure or one end, and takes no count"),
        (is_single | is_exact, "where failures recur, each failure needs its exact age, and takes no since"),
        (
            has_periods | ~((ages > ends) & (entry < ends)),
            "the failure comes after the row that ends the watch of its unit; give each time as the unit's age, not "
            "as the time since its last failure",
        ),
    ]
