"""How fast a unit with given covariates passes through each state."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError, ModelError
from networks.covariates.cells import Cells
from networks.covariates.design import Design
from networks.duration.inspections import carried

_UNITS_IN_TAIL, _LONGEST_TAIL = 10, 0.1


def covariates_of(rows: pd.DataFrame, names: Sequence[str]) -> tuple[pd.DataFrame, np.ndarray]:
    """From rows of `Lives.table`: one for each run of a unit's rows with the same covariates, and each row's run."""
    frame = pd.DataFrame({name: rows[carried(name)] for name in names}, rows.index)
    begins = rows["unit"].diff().to_numpy() != 0
    for name in names:
        begins[1:] |= np.diff(pd.factorize(frame[name])[0]) != 0
    return frame[begins], np.cumsum(begins) - 1


class Reach(NamedTuple):
    """How far the records of each working state bear out an effect that is that state's own.

    `ranges` has, for each number with such effects, its least and greatest value by state, a few units aside. Beyond
    them only the effect of all states goes on, in which each has its share of the units.
    """

    shares: Sequence[float]
    ranges: Mapping[str, Sequence[Sequence[float]]]

    @staticmethod
    def of(rows: pd.DataFrame, names: Sequence[str], states: int) -> Reach:
        """From rows of `Lives.table`."""
        visits = rows[rows["grade"].between(0, states - 1)].drop_duplicates(["unit", "grade"])
        counts = np.bincount(visits["grade"], minlength=states) + 1
        ranges = {}
        for name in names:
            values = Cells.of(visits[carried(name)]).numbers()
            by_state = (values[(visits["grade"] == state) & ~np.isnan(values)] for state in range(states))
            ranges[name] = [_usual_range(own if len(own) else values[~np.isnan(values)]) for own in by_state]
        return Reach((counts / counts.sum()).tolist(), ranges)


def _usual_range(values: np.ndarray) -> list[float]:
    tail = min(_UNITS_IN_TAIL / len(values), _LONGEST_TAIL)
    return np.quantile(values, [tail, 1 - tail]).tolist()


@dataclass(frozen=True, eq=False)
class Speeds:
    """The log speed in each working state is its row of `weights` times the columns of the `design`.

    `covariance` is that of their mean over the states. `vintage` names the covariate that is the time of installation,
    if one is. `jumps`, if any, has what each log speed adds to the log-odds of each next state, by working state.
    In a draw, `doubt` is how many standard deviations faster a unit wears for what is not known of it.
    """

    design: Design
    weights: np.ndarray
    covariance: np.ndarray
    vintage: str | None = None
    jumps: np.ndarray | None = None
    doubt: float = 0.0
    reach: Reach | None = None

    def __post_init__(self) -> None:
        width = self.design.width
        fits = self.weights.shape[1:] == (width,) and self.covariance.shape == (width, width)
        count, jumps = len(self.weights), [] if self.jumps is None else [self.jumps]
        fits &= all(one.shape == (count, count + 1, count) for one in jumps)
        if self.reach is not None:
            fits &= len(self.reach.shares) == count and self.reach.ranges.keys() <= set(self.design.names)
            fits &= all(np.shape(one) == (count, 2) for one in self.reach.ranges.values())
        if not fits or not all(np.isfinite(one).all() for one in (self.weights, self.covariance, *jumps)):
            raise ModelError("the effects do not fit the covariates")

    def logs(self, covariates: pd.DataFrame) -> np.ndarray:
        """By row and working state."""
        matrix = self.design.matrix(covariates)
        logs = matrix @ self.weights.T
        if self.reach is not None:
            logs -= self._beyond_reach(covariates, matrix, self.reach)
        if self.doubt:
            variances = self.design.unknown_variance(covariates, self.weights.mean(axis=0), self.covariance)
            logs += self.doubt * np.sqrt(variances)[:, None]
        return logs

    def _beyond_reach(self, covariates: pd.DataFrame, matrix: np.ndarray, reach: Reach) -> np.ndarray:
        """By row and working state, what the state's own effects add outside its ranges."""
        own = self.weights - np.array(reach.shares) @ self.weights
        excess = np.zeros((len(matrix), len(own)))
        for term, span in self.design.spans():
            if term.name in reach.ranges:
                values = Cells.of(covariates.rename(columns=str)[term.name]).numbers()
                for state, (low, high) in enumerate(reach.ranges[term.name]):
                    if len(outside := np.flatnonzero((values < low) | (values > high))):
                        nearest = term.columns(Cells.of(pd.Series(values[outside].clip(low, high), name=term.name)))
                        excess[outside, state] += (matrix[outside, span] - nearest) @ own[state, span]
        return excess

    def at_rows(self, rows: pd.DataFrame) -> np.ndarray:
        """The log speeds at some rows of `Lives.table`."""
        covariates, runs = self._covariates(rows)
        return self.logs(covariates)[runs]

    def unfamiliar(self, rows: pd.DataFrame) -> np.ndarray:
        """For each such row, why its covariates are unlike those of the fit, or an empty text."""
        covariates, runs = self._covariates(rows)
        return self.design.unfamiliar(covariates)[runs]

    def _covariates(self, rows: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
        if self.vintage is not None and carried(self.vintage) not in rows:
            rows = rows.assign(**{carried(self.vintage): rows.get("vintage", np.nan)})
        if absent := [name for name in self.design.names if carried(name) not in rows]:
            raise EvidenceError(f"the model needs the covariate {absent[0]!r}; give it in Inspections(covariates=...)")
        return covariates_of(rows, self.design.names)

    def of_unit(self, covariates: Mapping[str, Any]) -> np.ndarray:
        """The speed in each working state. A unit whose installation is not given is as one of the usual vintage."""
        row = self.design.one_row({**dict.fromkeys(filter(None, [self.vintage]), np.nan), **covariates})
        return np.exp(self.logs(row)[0])

    def tilted(self, jumps: np.ndarray, speeds: np.ndarray) -> np.ndarray:
        """The average unit's jumps, for one with these speeds."""
        odds = jumps if self.jumps is None else jumps * np.exp(self.jumps @ np.log(speeds))
        return odds / odds.sum(axis=1, keepdims=True)

    def to_json(self) -> dict[str, Any]:
        jumps = None if self.jumps is None else self.jumps.tolist()
        arrays = {"weights": self.weights.tolist(), "covariance": self.covariance.tolist()}
        reach = {} if self.reach is None else {"reach": self.reach._asdict()}
        return {"covariates": self.design.to_json(), **arrays, "vintage": self.vintage, "jumps": jumps, **reach}

    @staticmethod
    def from_json(stored: Mapping[str, Any]) -> Speeds:
        design = Design.from_json(stored["covariates"])
        covariance = np.array(stored["covariance"], dtype=float).reshape(design.width, design.width)
        jumps = None if stored["jumps"] is None else np.array(stored["jumps"], dtype=float)
        reach = Reach(**stored["reach"]) if "reach" in stored else None
        weights = np.array(stored["weights"], dtype=float)
        return Speeds(design, weights, covariance, stored["vintage"], jumps, reach=reach)
