"""How fast a unit with given covariates passes through each state."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError, ModelError
from networks.covariates.design import Design
from networks.duration.inspections import carried


def covariates_of(rows: pd.DataFrame, names: Sequence[str]) -> tuple[pd.DataFrame, np.ndarray]:
    """From rows of `Lives.table`: one for each run of a unit's rows with the same covariates, and each row's run."""
    frame = pd.DataFrame({name: rows[carried(name)] for name in names}, rows.index)
    begins = rows["unit"].diff().to_numpy() != 0
    for name in names:
        begins[1:] |= np.diff(pd.factorize(frame[name])[0]) != 0
    return frame[begins], np.cumsum(begins) - 1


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

    def __post_init__(self) -> None:
        width = self.design.width
        fits = self.weights.shape[1:] == (width,) and self.covariance.shape == (width, width)
        count, jumps = len(self.weights), [] if self.jumps is None else [self.jumps]
        fits &= all(one.shape == (count, count + 1, count) for one in jumps)
        if not fits or not all(np.isfinite(one).all() for one in (self.weights, self.covariance, *jumps)):
            raise ModelError("the effects do not fit the covariates")

    def logs(self, covariates: pd.DataFrame) -> np.ndarray:
        """By row and working state."""
        logs = self.design.matrix(covariates) @ self.weights.T
        if self.doubt:
            variances = self.design.unknown_variance(covariates, self.weights.mean(axis=0), self.covariance)
            logs += self.doubt * np.sqrt(variances)[:, None]
        return logs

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
        return {"covariates": self.design.to_json(), **arrays, "vintage": self.vintage, "jumps": jumps}

    @staticmethod
    def from_json(stored: Mapping[str, Any]) -> Speeds:
        design = Design.from_json(stored["covariates"])
        covariance = np.array(stored["covariance"], dtype=float).reshape(design.width, design.width)
        jumps = None if stored["jumps"] is None else np.array(stored["jumps"], dtype=float)
        return Speeds(design, np.array(stored["weights"], dtype=float), covariance, stored["vintage"], jumps)
