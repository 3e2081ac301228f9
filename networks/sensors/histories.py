"""The readings of a fleet, laid on a grid of steps."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError
from dbn_engine.internal import Label, unfold
from inference.internal import as_flags, as_frame, column_of
from networks.fields import settle
from networks.sensors.records import for_each_unit, loads_of, modes_of, read_records, stacked, up_to_failure
from networks.sensors.rounding import in_steps

_LOWER_QUARTILE = 0.203
"""Of the squared difference of two standard normal values."""


@dataclass(frozen=True)
class Threshold:
    """A unit fails when its first sensor reads `level` or more; or, if it `falls`, that or less."""

    level: float
    _: KW_ONLY
    falls: bool = False

    def __post_init__(self) -> None:
        if not np.isfinite(self.level):
            raise EvidenceError(f"a threshold must be a number, not {self.level!r}")

    @property
    def sign(self) -> int:
        return -1 if self.falls else 1

    def is_reached(self, readings: Any) -> Any:
        return self.sign * (readings - self.level) >= 0

    @staticmethod
    def seen_from(level: float, first_readings: Any) -> Threshold:
        return Threshold(float(level), falls=bool(np.nanmedian(first_readings) > level))


@dataclass(frozen=True, eq=False, repr=False)
class Histories:
    """Unit i owns `lengths[i]` consecutive rows of `values`, one a step, with NaN for a gap.

    A unit that `failed` did so at its last step, and any other is still running. `times` has the time of the record
    in each step. Readings that are `labels` are held as their positions. Make one with `from_table` or `from_arrays`.
    """

    units: pd.Index
    lengths: np.ndarray
    values: np.ndarray
    failed: np.ndarray
    times: np.ndarray
    columns: tuple[str, ...]
    step: float = 1
    threshold: Threshold | None = None
    labels: tuple[Label, ...] | None = None
    modes: np.ndarray | None = None
    """Each unit's mode of wear, or None where it is not known."""
    ends_at_threshold: bool = False
    """Whether there is a threshold, and no unit failed short of it."""
    loads: np.ndarray | None = None
    """For each row, the load in the step that leads to it, or None. Rows after the last reading are a plan."""

    is_named: bool = True
    """Whether `columns` are names. Those of plain arrays only stand for positions."""
    origin: pd.Timestamp | pd.Timedelta | None = None
    """For dates and spans of time: the one from which `times` count days."""

    def __post_init__(self) -> None:
        if not (isinstance(self.failed, np.ndarray) and self.failed.dtype == bool):
            settle(self, failed=as_flags(for_each_unit("failed", self.failed, self.units)))

    @staticmethod
    def from_arrays(readings: Any, *, failed: Any = None, modes: Any = None, **options: Any) -> Histories:
        """One array, Series or frame for each unit, in a list or by name. Its rows are times, or an index gives them.

        `failed` says, for all units or for each, whether the last row is a failure. By default it is, unless there is
        a `threshold`. Series and mappings are matched to the units by label, and frames to each other by column. The
        further options are those of `from_table`.
        """
        table, columns, is_named = stacked(readings)
        owners, units = pd.factorize(table["unit"])
        table["mode"] = for_each_unit("modes", modes, units).to_numpy(dtype=object)[owners]
        if failed is not None:
            table["event"] = as_flags(for_each_unit("failed", failed, units))[owners]
        sensors, event = [f"sensor {name}" for name in columns], None if failed is None else "event"
        histories = Histories.from_table(table, sensors, event=event, known_mode="mode", **options)
        return replace(histories, columns=columns, is_named=is_named)

    @staticmethod
    def from_table(
        table: Any,
        columns: Sequence[str] | str,
        *,
        unit: str = "unit",
        time: str = "time",
        event: str | bool | None = None,
        threshold: Threshold | float | None = None,
        known_mode: str | None = None,
        labels: Sequence[Label] | None = None,
        step: Any = None,
        load: str | None = None,
        average: bool = True,
    ) -> Histories:
        """From a long table. Dates and spans count in days. Records in one step are averaged, or else the last counts.

        A history ends in failure at its first reading past `threshold`, or where the column `event` is first true; or
        at its last record, if that is true throughout. With neither, all end in failure, unless `event` is False.
        A record's `load` is the one that it has borne since the record before.
        """
        table, columns = as_frame(table), [columns] if isinstance(columns, str) else list(columns)
        records, units, origin = read_records(table, unit, time, columns, labels)
        if threshold is not None and not isinstance(threshold, Threshold):
            threshold = Threshold.seen_from(threshold, records.groupby("owner")[0].first())
        records = up_to_failure(records, table, event, threshold, units)
        is_averaged = average and labels is None
        step, steps = in_steps(records, step, origin is not None, is_averaged)
        lengths = steps.groupby(records["owner"]).max().to_numpy() + 1
        for name, column in {"load": load, "mode": known_mode}.items():
            if column is not None:
                records[name] = column_of(table, column).to_numpy(dtype=object)[records.index]
        cells = records.groupby((np.cumsum(lengths) - lengths)[records["owner"]] + steps.to_numpy())
        values = cells[list(range(len(columns)))].agg("mean" if is_averaged else "last").reindex(range(lengths.sum()))
        return Histories(
            units,
            lengths,
            values.to_numpy(dtype=float),
            records.groupby("owner")["ends"].any().to_numpy(),
            cells["time"].max().reindex(values.index).to_numpy(dtype=float),
            tuple(columns),
            step,
            threshold,
            None if labels is None else tuple(labels),
            None if known_mode is None else modes_of(records, units),
            threshold is not None and bool(threshold.is_reached(records[0][records["ends"]]).all()),
            None if load is None else loads_of(cells["load"].last().reindex(values.index), lengths),
            origin=origin,
        )

    def with_columns(self, columns: Sequence[str]) -> Histories:
        """With these sensors, in this order. Where either has no names, they stay as they are."""
        wanted, own = list(map(str, columns)), list(map(str, self.columns))
        if not (wanted and self.is_named) or wanted == own:
            return self
        if missing := [name for name in wanted if name not in own]:
            raise EvidenceError(
                f"the model reads the sensors {wanted}, and the histories have {own}, without {missing[0]!r}; "
                "if they are the same sensors, give the columns the model's names"
            )
        if self.threshold is not None and wanted[0] != own[0]:
            raise EvidenceError(
                f"a threshold is on the first sensor, which is {own[0]!r} in the histories and {wanted[0]!r} in the "
                f"model; make the histories with the columns {wanted}"
            )
        return replace(self, values=self.values[:, list(map(own.index, wanted))], columns=tuple(columns))

    @cached_property
    def ends(self) -> np.ndarray:
        """The last row of each unit."""
        return np.cumsum(self.lengths) - 1

    @cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The unit and the step of each row."""
        return unfold(np.zeros_like(self.lengths), self.lengths)

    @cached_property
    def grid(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays(self.places, names=["unit", "step"])

    @property
    def has_failed(self) -> np.ndarray:
        """For each row, whether it is the step of a failure."""
        result = np.zeros(len(self.values), dtype=bool)
        result[self.ends] = self.failed
        return result

    @cached_property
    def observations(self) -> np.ndarray:
        """For each row, the number of its unit's steps up to it at which some sensor was read."""
        return pd.Series(~np.isnan(self.values).all(axis=1)).groupby(self.places[0]).cumsum().to_numpy()

    @cached_property
    def noise_variances(self) -> np.ndarray:
        """By sensor, from the smaller changes between successive readings, which no jump between states affects.

        It is infinite for a sensor that never changes within a unit.
        """
        by_unit = pd.DataFrame(self.values).groupby(self.places[0])
        squares = (self.values - by_unit.ffill().groupby(self.places[0]).shift()) ** 2
        return squares.where(squares > 0).quantile(0.25).fillna(np.inf).to_numpy() / _LOWER_QUARTILE

    @cached_property
    def local_variances(self) -> np.ndarray:
        """By sensor, the scale of floors and starts: its variance, but at most 100 times its noise."""
        table = pd.DataFrame(self.values)
        return np.minimum(
            table.var(ddof=0).where(table.max() > table.min(), 1.0).to_numpy(), 100 * self.noise_variances
        )

    @cached_property
    def order(self) -> np.ndarray:
        """The units by their lengths, and equals by their readings, whatever their names, order and scales."""
        table = pd.DataFrame(self.values)
        scores = (table - table.mean()) / table.std().where(table.max() > table.min())
        sizes = (scores**2).sum(axis=1) * np.sqrt(self.places[1] + 1)
        return np.lexsort((sizes.groupby(self.places[0]).sum().round(6), self.failed, self.lengths))

    @cached_property
    def _records(self) -> np.ndarray:
        """The rows that have one, a plan aside."""
        is_plan = self.loads is not None and np.isnan(self.values).all(axis=1) & (self.places[1] > 0) & ~self.has_failed
        return np.flatnonzero(~(np.isnan(self.times) | is_plan))

    @staticmethod
    def from_sample(drawn: pd.DataFrame, columns: Sequence[str], step: float, **options: Any) -> Histories:
        """From `Engine.sample`, cut at each failure. The options are those of `from_table`."""
        histories = Histories.from_table(drawn.reset_index(), columns, time="step", step=1, **options)
        return replace(histories, step=step, times=histories.times * step)

    @cached_property
    def known_modes(self) -> tuple[list[Any], np.ndarray]:
        """Their names, and each unit's number among them or -1."""
        given = [None] * len(self.units) if self.modes is None else list(self.modes)
        names = sorted(set(given) - {None}, key=str)
        return names, np.array([-1 if mode is None else names.index(mode) for mode in given])

    def rows(self, at: Any) -> tuple[np.ndarray, pd.Index]:
        """The rows for "last", for "every" record, or the given ones; and their units, with times if need be."""
        if isinstance(at, str) and at not in ("last", "every"):
            raise EvidenceError(f"at= takes 'last', 'every' or numbers of rows, not {at!r}")
        if isinstance(at, str) and at == "last":
            return self._records[np.searchsorted(self._records, self.ends, side="right") - 1], self.units
        rows = self._records if isinstance(at, str) else self._numbered(at)
        times = self.times[rows]
        if self.origin is not None:
            times = self.origin + pd.to_timedelta(times, "D").round("us")
        labels = [self.units[self.places[0][rows]], times]
        return rows, pd.MultiIndex.from_arrays(labels, names=[self.units.name, "time"])

    def _numbered(self, at: Any) -> np.ndarray:
        rows, count = np.asarray(at), len(self.values)
        if rows.dtype == bool and rows.shape == (count,):
            return np.flatnonzero(rows)
        if (
            rows.ndim != 1
            or rows.dtype.kind not in "iuf"
            or not ((rows % 1 == 0) & (-count <= rows) & (rows < count)).all()
        ):
            raise EvidenceError(f"at= takes 'last', 'every' or a list of numbers of rows, from 0 to {count - 1}")
        return rows.astype(np.int64) % count

    def spread_rows(self, most: int) -> np.ndarray:
        """Up to so many records of each failed unit, evenly spread over its life before the failure."""
        usable = self._records[(self.failed[self.places[0]] & ~self.has_failed)[self._records]]
        own = np.split(usable, np.flatnonzero(np.diff(self.places[0][usable])) + 1)
        return np.concatenate(
            [rows[((np.arange(n := min(most, len(rows))) + 0.5) * len(rows) / max(n, 1)).astype(int)] for rows in own]
        )

    def time_left(self, rows: np.ndarray) -> np.ndarray:
        """From each row to the last record of its unit."""
        return self.times[self.ends[self.places[0][rows]]] - self.times[rows]

    def take(self, units: np.ndarray) -> Histories:
        """Some of the units, by number."""
        return self.up_to(self.ends[units])

    def up_to(self, rows: np.ndarray) -> Histories:
        """For each of these rows, the history of its unit as it stood then."""
        owners, steps = (part[rows] for part in self.places)
        kept = unfold(rows - steps, rows + 1)[1]
        return replace(
            self,
            units=self.units[owners],
            lengths=steps + 1,
            values=self.values[kept],
            failed=self.has_failed[rows],
            times=self.times[kept],
            modes=None if self.modes is None else self.modes[owners],
            loads=None if self.loads is None else self.loads[kept],
        )

    def blocks(self, rows: np.ndarray, most: int) -> Iterator[tuple[Histories, np.ndarray]]:
        """The units of some ascending rows, a few at a time, with about `most` of those rows in each block."""
        owners, steps = (part[rows] for part in self.places)
        block = np.searchsorted(owners, owners) // most
        for own in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(block)) + 1):
            units, places = np.unique(owners[own], return_inverse=True)
            part = self.take(units)
            yield part, (part.ends - part.lengths + 1)[places] + steps[own]

    def __repr__(self) -> str:
        return f"Histories({len(self.units)} units, {self.failed.sum()} failed, columns={list(self.columns)})"
