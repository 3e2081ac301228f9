"""What a model predicts from a file of records."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from inference import RemainingLife
from virmalab.records.dates import iso_dates


class Forecast(NamedTuple):
    """For a block of units. `table` has the columns of `predict`, and a row for each of the laws in `life`.

    `times` are the table's as numbers, and `readings` has the same units' records, indexed by unit and such a time.
    """

    table: pd.DataFrame
    life: RemainingLife
    times: np.ndarray
    readings: pd.DataFrame

    @staticmethod
    def of(keys: pd.MultiIndex, life: RemainingLife, diagnosis: pd.DataFrame, readings: pd.DataFrame) -> "Forecast":
        parts = [keys.to_frame(name=["unit", "time"]), figures_of(life), diagnosis]
        table = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)
        return Forecast(table, life, table["time"].to_numpy(), readings)

    def dated(self, recorded: pd.Series) -> "Forecast":
        """Its times as 2020-12-31 however the file spelled them, with the time of day if any `recorded` has one."""
        return self._replace(table=self.table.assign(time=iso_dates(self.times, with_clock=recorded.dtype.kind == "f")))


def joined(forecasts: Iterable[Forecast]) -> pd.DataFrame:
    return pd.concat([forecast.table for forecast in forecasts], ignore_index=True)


def figures_of(life: RemainingLife) -> pd.DataFrame:
    return pd.DataFrame(
        {"mean": life.mean, "median": life.median, "q05": life.quantile(0.05), "q95": life.quantile(0.95)}
    )
