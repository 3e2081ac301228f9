"""The unit and the time of each record."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from dbn_engine import FileError
from virmalab.records.text_table import TextTable


@dataclass(frozen=True)
class RecordKeys:
    table: TextTable
    unit: str
    time: str
    owners: pd.Categorical
    times: np.ndarray

    @property
    def units(self) -> pd.Series:
        return pd.Series(self.owners.categories.array.take(self.owners.codes))

    @cached_property
    def order(self) -> np.ndarray:
        """The rows by unit, in order of appearance, and then by time."""
        return np.lexsort((self.times, self.owners.codes))

    def repeats(self, values: pd.DataFrame, what: str, apart: Sequence[str] = (), *, gaps_clash: bool) -> np.ndarray:
        """The rows that say again what an earlier one said. Two that disagree are refused, unless `apart` differs."""
        order = self.order
        same = np.flatnonzero((np.diff(self.owners.codes[order]) == 0) & (np.diff(self.times[order]) == 0))
        rows = np.union1d(order[same], order[same + 1])
        shared = values.iloc[rows].set_index([self.owners.codes[rows], self.times[rows]])
        shared = shared.reset_index(names=[0, 1]).set_axis(rows)
        is_repeat, keys = shared.duplicated(), [0, 1, *apart]
        distinct = shared[~is_repeat] if gaps_clash else shared[~is_repeat].dropna()
        if len(clashes := distinct.index[distinct.duplicated(keys)]):
            row, lines = clashes[0], self.table.lines
            other = distinct.index[(distinct[keys] == distinct.loc[row, keys]).all(axis=1)][0]
            raise FileError(
                f"{self.table.path}, line {lines[row]}: {self.unit} {self.owners[row]!r} has {what} "
                f"for the same {self.time} on line {lines[other]}"
            )
        return rows[is_repeat]
