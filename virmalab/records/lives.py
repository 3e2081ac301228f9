"""The lives in records of sensors: where each begins, and where it fails."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from inference.internal import as_flags
from networks import Histories, Threshold
from networks.internal import at_last_if_throughout, births, find_dips, life_names, life_starts
from virmalab.records.ages import FirstAges
from virmalab.records.renewals import find_renewals

if TYPE_CHECKING:
    from virmalab.records.sensor_format import SensorFormat

OWNER, BORN = " owner", " born"
"""The columns that the records of lives gain: the unit, and when the life began. No title starts with a space."""


@dataclass(frozen=True, eq=False)
class Lives:
    """Of `records` in order of time within each unit. Arrays have an entry for each record, or for each life."""

    layout: SensorFormat
    records: pd.DataFrame

    @cached_property
    def table(self) -> pd.DataFrame:
        """The records with a life's name in place of the unit's, as `SensorFormat.histories` takes them."""
        layout = self.layout
        table = self.records.assign(**{OWNER: self.records[layout.unit], BORN: self.ages.born[self.life]})
        if len(self.names) > len(self._units):
            table[layout.unit] = self.names[self.life]
            if layout.event in table:
                table[layout.event] = self._events
        return table

    @cached_property
    def life(self) -> np.ndarray:
        return np.cumsum(self.starts) - 1

    @cached_property
    def names(self) -> pd.Index:
        return life_names(self._units, self._owner[self.starts])

    @cached_property
    def owners(self) -> pd.Index:
        """The unit of each life."""
        return self._units[self._owner[self.starts]]

    @cached_property
    def times(self) -> np.ndarray:
        return self.records[self.layout.time].to_numpy(dtype=float)

    @cached_property
    def ends(self) -> np.ndarray:
        """The last record of each life, which may be after its failure."""
        return np.flatnonzero(np.diff(self.life, append=-1))

    @cached_property
    def first_records(self) -> np.ndarray:
        """For each life, that of its unit."""
        return np.searchsorted(self._owner, self._owner[self.starts])

    @property
    def is_original(self) -> np.ndarray:
        """Whether each life is its unit's first."""
        return ~self.owners.duplicated()

    @cached_property
    def scores(self) -> np.ndarray:
        """By record and sensor, standardised if the layout does that."""
        if self.layout.preparation is None:
            return self.records[list(self.layout.columns)].to_numpy(dtype=float)
        with warnings.catch_warnings(action="ignore"):  # Those of regimes come when the sensors are prepared.
            return self.layout.preparation.scores(self.records).to_numpy()

    @cached_property
    def dips(self) -> np.ndarray:
        return self._excursions[0] & ~self.has_failed

    def listing(self, kind: str, records: np.ndarray, sensors: np.ndarray | int = 0) -> pd.DataFrame:
        """Findings of a `kind`, by record: their `unit`, `time`, `sensor` and `value`."""
        columns = np.array(self.layout.columns, dtype=object)[np.broadcast_to(sensors, len(records))]
        values = [self.records[column].iat[record] for record, column in zip(records, columns, strict=True)]
        where = {"unit": self._units[self._owner[records]], "time": self.times[records]}
        return pd.DataFrame({"kind": kind, **where, "sensor": columns, "value": pd.array(values, object)}, records)

    def records_at(self, life: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self._keys.get_indexer(pd.MultiIndex.from_arrays([life, times.astype(float)]))

    def time_left(self, histories: Histories) -> np.ndarray:
        """From each record to the end of its life, in histories of these lives. It is negative after a failure."""
        return histories.times[histories.ends][self.life] - self.times

    @cached_property
    def _keys(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([self.life, self.times])

    @cached_property
    def _factors(self) -> tuple[np.ndarray, pd.Index]:
        return pd.factorize(self.records[self.layout.unit])

    @property
    def _owner(self) -> np.ndarray:
        return self._factors[0]

    @property
    def _units(self) -> pd.Index:
        return self._factors[1]

    def _flags(self, name: str | None) -> np.ndarray:
        if name not in self.records:
            return np.zeros(len(self.records), dtype=bool)
        return as_flags(self.records[name], missing=False)

    @cached_property
    def _events(self) -> np.ndarray:
        return at_last_if_throughout(self._flags(self.layout.event), self._owner)

    @cached_property
    def _installed(self) -> np.ndarray:
        if self.layout.installed not in self.records:
            return np.full(len(self.records), np.nan)
        return self.records[self.layout.installed].to_numpy(dtype=float)

    @cached_property
    def threshold(self) -> Threshold | None:
        if self.layout.threshold is None:
            return None
        return Threshold.seen_from(self.layout.threshold, pd.Series(self.scores[:, 0]).groupby(self._owner).first())

    @cached_property
    def _is_past(self) -> np.ndarray:
        if self.threshold is None:
            return np.zeros(len(self.records), dtype=bool)
        return self.threshold.is_reached(self.scores[:, 0])

    def _excursions_of(self, life: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.threshold is None:
            return self._is_past, self._is_past
        return find_dips(life, self.scores[:, 0], self.threshold)

    @cached_property
    def _excursions(self) -> tuple[np.ndarray, np.ndarray]:
        return self._excursions_of(self.life)

    def _failures(self, life: np.ndarray, dips: np.ndarray) -> np.ndarray:
        return at_last_if_throughout(self._events, life) | (self._is_past & ~dips)

    @cached_property
    def has_failed(self) -> np.ndarray:
        """Whether each record is at its life's failure, or after it."""
        return pd.Series(self._failures(self.life, self._excursions[0])).groupby(self.life).cummax().to_numpy()

    @property
    def unconfirmed(self) -> np.ndarray:
        """The last records that are wild and past the threshold, with no event to bear them out."""
        return self._excursions[1] & ~np.isin(self.life, self.life[self._events])

    @cached_property
    def marked(self) -> np.ndarray:
        """The first records of the lives that the records state."""
        repairs = self._flags(self.layout.repair)
        return life_starts(self._owner, self.times, repairs, self._installed, self._events | self._is_past)

    @property
    def gauged(self) -> np.ndarray:
        return self.scores if self.threshold is None else self.scores[:, :1]

    @cached_property
    def wear(self) -> np.ndarray:
        assert self.layout.gauge is not None
        return self.layout.gauge.of(self.gauged)

    @cached_property
    def renewals(self) -> tuple[np.ndarray, np.ndarray]:
        """The first records after unmarked repairs, and last records that may be such."""
        if self.layout.gauge is None or not self.layout.unmarked_repairs:
            return np.zeros(len(self.records), dtype=bool), np.zeros(len(self.records), dtype=bool)
        life = np.cumsum(self.marked) - 1
        return find_renewals(self.layout.gauge, self.wear, life, self._failures(life, self._excursions_of(life)[0]))

    @cached_property
    def starts(self) -> np.ndarray:
        return self.marked | self.renewals[0]

    @cached_property
    def installations(self) -> np.ndarray:
        """For each life, when the records say that it was new; or NaN."""
        return births(self._owner, self.times, self.starts, self._installed, self._units)

    @cached_property
    def ages(self) -> FirstAges:
        return FirstAges(self)
