"""What a model predicts from a file of records."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from inference import RemainingLife
from virmalab.models.moments import note_part_steps, shown_moment
from virmalab.records.cells import some_of
from virmalab.records.dates import iso_dates
from virmalab.records.grade_format import FAILED
from virmalab.reports.outlooks import Course

OBSERVED, UNOBSERVED = "observed", "no observation"


class Forecast(NamedTuple):
    """For a block of units. `keys` and `diagnosis` have a row for each distribution in `life`.

    `times` are those of the keys as numbers, and `observations` are the same units', by unit and such a time.
    `present` is a time to which all units can be brought, if their records share a clock. `life` takes a unit to work
    at its record, and `failed_unseen` is the probability that it did not. `present_states` are the likeliest working
    ones at the present, where they were asked for. For sensors, there are the block's `outliers`, and the `course` of a
    unit's latest life.
    """

    keys: pd.DataFrame
    life: RemainingLife
    diagnosis: pd.DataFrame
    times: np.ndarray
    observations: pd.DataFrame
    present: float | None = None
    failed_unseen: Any = 0.0
    present_states: Any = None
    outliers: pd.DataFrame | None = None
    course: Callable[[str], Course] | None = None

    @staticmethod
    def of(keys: pd.MultiIndex, life: RemainingLife, diagnosis: pd.DataFrame, observations: pd.DataFrame) -> "Forecast":
        table = keys.to_frame(index=False, name=["unit", "time"])
        return Forecast(table, life, diagnosis, table["time"].to_numpy(), observations)

    def dated(self, recorded: pd.Series) -> "Forecast":
        """Its times as 2020-12-31 however the file spelled them, with the time of day if any `recorded` has one."""
        return self._replace(keys=self.keys.assign(time=iso_dates(self.times, with_clock=recorded.dtype.kind == "f")))

    def at_present(self, has_dates: bool) -> "Forecast":
        """Its rows at the present, with the probability of having failed by then. Ages are at their own present."""
        if self.present is None:
            return self._replace(diagnosis=self.diagnosis.assign(failed=self.life.probabilities.to_numpy()[:, 0]))
        life = self.life.later(self.present - self.times, ended=self.failed_unseen)
        time = shown_moment(self.present, True) if has_dates else self.present
        states = self.diagnosis["state"] if self.present_states is None else self.present_states
        further = {"last_record": self.keys["time"].to_numpy(), "failed": life.probabilities.iloc[:, 0].to_numpy()}
        diagnosis = self.diagnosis.assign(state=states, **further)
        times = np.full(len(self.times), self.present)
        return Forecast(self.keys.assign(time=time), life, diagnosis, times, self.observations)

    def last_rows(self) -> "Forecast":
        """Of one with several rows for a unit."""
        rows = np.flatnonzero(~self.keys["unit"].duplicated(keep="last"))
        if len(rows) == len(self.keys):
            return self
        return self._replace(
            keys=self.keys.iloc[rows],
            life=self.life.averaged(sparse.eye_array(len(self.keys), format="csr")[rows]),
            diagnosis=self.diagnosis.iloc[rows],
            times=self.times[rows],
            failed_unseen=np.broadcast_to(self.failed_unseen, len(self.keys))[rows],
        )

    def table(self, cap: float | None = None) -> pd.DataFrame:
        """The columns of `predict`."""
        parts = [self.keys, figures_of(self.life, cap), self.diagnosis]
        return pd.concat([part.reset_index(drop=True) for part in parts], axis=1)


def with_basis(diagnosis: pd.DataFrame, is_observed: np.ndarray) -> pd.DataFrame:
    """An answer that rests on no observation says so on its own row."""
    return diagnosis.assign(basis=np.where(is_observed, OBSERVED, UNOBSERVED))


def note_unobserved(units: pd.Index) -> None:
    """For a table that has no column in which to say so."""
    if len(units):
        warnings.warn(
            f"the forecast rests on no observation for units with no grade ({len(units):,} in all: "
            f"{some_of(units.tolist())})",
            stacklevel=3,
        )


def is_unsupported(basis: Any) -> np.ndarray:
    """Whether each rests on observations, but on a fit that says little of such a unit."""
    return ~np.isin(basis, [OBSERVED, UNOBSERVED, ""])


def note_unsupported(units: np.ndarray, basis: np.ndarray) -> None:
    """For a table that has no column in which to say so."""
    if (is_marked := is_unsupported(basis)).any():
        why = some_of(sorted(set(basis[is_marked].tolist())))
        names = pd.unique(units[is_marked]).tolist()
        message = f"the fit gives little support to the forecasts of some units ({why}; {len(names):,} in all)"
        warnings.warn(f"{message}: {some_of(names)}", stacklevel=4)


def failure_probabilities(forecasts: Iterable[Forecast], ahead: float, from_present: bool, words: str) -> pd.DataFrame:
    """The table of `Model.forecast`, from remaining lives."""
    tables, reasons = [], []
    for forecast in forecasts:
        reasons.append(forecast.diagnosis["basis"].to_numpy(dtype=object))
        waited = forecast.present - forecast.times if from_present and forecast.present is not None else 0
        elapsed = np.broadcast_to(ahead + waited, len(forecast.times))
        life = forecast.life.later(elapsed)
        states = {"working": life.reliability.to_numpy()[:, 0], FAILED: life.probabilities.to_numpy()[:, 0]}
        note_part_steps(elapsed / life.step, life.step, words)
        tables.append(pd.DataFrame(states, pd.Index(forecast.keys["unit"], name="unit")).clip(upper=1))
    table = pd.concat(tables)
    note_unsupported(table.index.to_numpy(), np.concatenate(reasons))
    return table


def figures_of(life: RemainingLife, cap: float | None = None) -> pd.DataFrame:
    life = life if cap is None else life.capped(cap)
    quantiles = {"median": life.median, "q05": life.quantile(0.05), "q95": life.quantile(0.95)}
    return pd.DataFrame({"mean": life.mean, **quantiles})
