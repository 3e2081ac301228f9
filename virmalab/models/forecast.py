"""What a model predicts from a file of records."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from inference import RemainingLife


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

    def dated(self, spellings: pd.Series) -> "Forecast":
        """With each time as the file wrote it."""
        return self._replace(table=self.table.assign(time=spellings[self.times].to_numpy()))


def joined(forecasts: Iterable[Forecast]) -> pd.DataFrame:
    return pd.concat([forecast.table for forecast in forecasts], ignore_index=True)


def spellings_of(times: pd.Series, texts: np.ndarray | pd.Index) -> pd.Series:
    return pd.Series(np.asarray(texts), times.to_numpy()).groupby(level=0).first()


def figures_of(life: RemainingLife) -> pd.DataFrame:
    return pd.DataFrame(
        {"mean": life.mean, "median": life.median, "q05": life.quantile(0.05), "q95": life.quantile(0.95)}
    )
