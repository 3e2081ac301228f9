"""What a model predicts from a file of records."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from inference import RemainingLife
from virmalab.records.dates import iso_dates

OBSERVED, UNOBSERVED = "observed", "no observation"


class Forecast(NamedTuple):
    """For a block of units. `keys` and `diagnosis` have a row for each distribution in `life`.

    `times` are those of the keys as numbers, and `observations` are the same units', by unit and such a time.
    """

    keys: pd.DataFrame
    life: RemainingLife
    diagnosis: pd.DataFrame
    times: np.ndarray
    observations: pd.DataFrame

    @staticmethod
    def of(keys: pd.MultiIndex, life: RemainingLife, diagnosis: pd.DataFrame, observations: pd.DataFrame) -> "Forecast":
        table = keys.to_frame(index=False, name=["unit", "time"])
        return Forecast(table, life, diagnosis, table["time"].to_numpy(), observations)

    def dated(self, recorded: pd.Series) -> "Forecast":
        """Its times as 2020-12-31 however the file spelled them, with the time of day if any `recorded` has one."""
        return self._replace(keys=self.keys.assign(time=iso_dates(self.times, with_clock=recorded.dtype.kind == "f")))

    def table(self, cap: float | None = None) -> pd.DataFrame:
        """The columns of `predict`."""
        parts = [self.keys, figures_of(self.life, cap), self.diagnosis]
        return pd.concat([part.reset_index(drop=True) for part in parts], axis=1)


def with_basis(diagnosis: pd.DataFrame, is_observed: np.ndarray) -> pd.DataFrame:
    """An answer that rests on no observation says so on its own row."""
    return diagnosis.assign(basis=np.where(is_observed, OBSERVED, UNOBSERVED))


def figures_of(life: RemainingLife, cap: float | None = None) -> pd.DataFrame:
    life = life if cap is None else life.capped(cap)
    quantiles = {"median": life.median, "q05": life.quantile(0.05), "q95": life.quantile(0.95)}
    return pd.DataFrame({"mean": life.mean, **quantiles})
