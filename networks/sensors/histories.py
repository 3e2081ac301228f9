"""The readings of a fleet, laid on a grid of steps."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError
from dbn_engine.errors import suggest
from dbn_engine.labels import Label
from dbn_engine.memory import DEFAULT_MEMORY
from dbn_engine.rows import unfold
from inference.evidence.timeline import require_steps, usual_gap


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

    @staticmethod
    def from_arrays(readings: Sequence[Any], *, failed: Any = None, modes: Any = None, **options: Any) -> Histories:
        """One array for each unit, with a row a step. The further options are those of `from_table`.

        `failed` says, for all units or for each, whether the last row is a failure. By default it is, unless there is
        a `threshold`.
        """
        if not len(readings):
            raise EvidenceError("there are no units")
        table = pd.concat(dict(enumerate(map(pd.DataFrame, readings))), names=["unit", "time"]).rename(columns=str)
        owner, columns = table.index.get_level_values("unit"), list(table.columns)
        for name, given in {"event": failed, "mode": modes}.items():
            if np.shape(given) not in {(), (len(readings),)}:
                raise EvidenceError(f"there are {len(readings)} units, but {len(given)} values of {name}")
            table[name] = np.broadcast_to(np.array(given, dtype=object), len(readings))[owner]
        event = None if failed is None else "event"
        return Histories.from_table(table.reset_index(), columns, event=event, known_mode="mode", **options)

    @staticmethod
    def from_table(
        table: pd.DataFrame,
        columns: Sequence[str] | str,
        *,
        unit: str = "unit",
        time: str = "time",
        event: str | bool | None = None,
        threshold: Threshold | float | None = None,
        known_mode: str | None = None,
        labels: Sequence[Label] | None = None,
        step: float | None = None,
        load: str | None = None,
        average: bool = True,
    ) -> Histories:
        """From a long table with numeric times. Records in one step are averaged, or else the last counts.

        A history ends in failure at its first reading past `threshold`, or where the column `event` is first true; or
        at its last record, if that is true throughout. With neither, all end in failure, unless `event` is False.
        A record's `load` is the one that it has borne since the record before.
        """
        columns = [columns] if isinstance(columns, str) else list(columns)
        records, units = _records(table, unit, time, columns, labels, [event, known_mode, load])
        if threshold is not None and not isinstance(threshold, Threshold):
            threshold = Threshold.seen_from(threshold, records.groupby("owner")[0].first())
        ends = np.nan_to_num(_numbers(table[event], None))[records.index] != 0 if isinstance(event, str) else None
        records["ends"] = _ends(records, ends, event, threshold)
        records = records[records.groupby("owner")["ends"].cumsum() == records["ends"]]
        step = _step(records, step)
        steps = np.floor((records["time"] - records.groupby("owner")["time"].transform("min")) / step + 0.5)
        require_steps(steps.groupby(records["owner"]).max().to_numpy() + 1, DEFAULT_MEMORY, "give a longer step")
        lengths = steps.groupby(records["owner"]).max().to_numpy(dtype=np.int64) + 1
        if load is not None:
            records["load"] = table[load].to_numpy(dtype=object)[records.index]
        cells = records.groupby((np.cumsum(lengths) - lengths)[records["owner"]] + steps.to_numpy(dtype=np.int64))
        values = (
            cells[list(range(len(columns)))]
            .agg("mean" if average and labels is None else "last")
            .reindex(range(lengths.sum()))
        )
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
            None
            if known_mode is None
            else _modes(table[known_mode].to_numpy(dtype=object)[records.index], records, units),
            threshold is not None and bool(threshold.is_reached(records[0][records["ends"]]).all()),
            None if load is None else _loads(cells["load"].last().reindex(values.index), lengths),
        )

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
        rows = self._records if isinstance(at, str) else np.asarray(at, dtype=np.int64)
        labels = [self.units[self.places[0][rows]], self.times[rows]]
        return rows, pd.MultiIndex.from_arrays(labels, names=[self.units.name, "time"])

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


def _records(
    table: pd.DataFrame, unit: str, time: str, columns: list[str], labels: Sequence[Label] | None, others: list[Any]
) -> tuple[pd.DataFrame, pd.Index]:
    """In order of owner and time, with the sensors numbered, and indexed by each row's place in the table."""
    for name in [unit, time, *columns, *(name for name in others if isinstance(name, str))]:
        if name not in table.columns:
            raise EvidenceError(f"the table has no column {name!r}; {suggest(name, table.columns)}")
    if not len(table) or not columns or (labels is not None and len(columns) > 1):
        raise EvidenceError("histories need some rows, and one or more columns of numbers or one of labels")
    owner, units = pd.factorize(table[unit])
    sensors: dict[Any, np.ndarray] = {place: _numbers(table[name], labels) for place, name in enumerate(columns)}
    records = pd.DataFrame({"owner": owner, "time": _numbers(table[time], None), **sensors})
    if owner.min() < 0 or records["time"].isna().any():
        raise EvidenceError(f"every row needs a {unit!r} and a {time!r}")
    return records.sort_values(["owner", "time"], kind="stable"), pd.Index(units, name=unit)


def _numbers(column: pd.Series, labels: Sequence[Label] | None) -> np.ndarray:
    if labels is None:
        numbers = (
            pd.to_numeric(column, errors="coerce") if column.dtype.kind not in "mM" else column.map(lambda _: np.nan)
        )
    else:
        numbers = column.astype(object).map({label: code for code, label in enumerate(labels)})
    values = numbers.to_numpy(dtype=float, na_value=np.nan)
    if len(wrong := column[column.notna().to_numpy() & ~np.isfinite(values)]):
        kind = "a finite number" if labels is None else f"one of {list(labels)}"
        raise EvidenceError(f"the column {column.name!r} holds {wrong.tolist()[0]!r}, which is not {kind}")
    return values


def _ends(records: pd.DataFrame, marks: np.ndarray | None, event: Any, threshold: Threshold | None) -> pd.Series:
    """Whether each record shows a failure."""
    is_last = records["owner"].diff(-1) != 0
    if marks is None:
        ends = is_last & (threshold is None if event is None else bool(event))
    else:
        marked = pd.Series(marks, records.index)
        ends = marked & (is_last | ~marked.groupby(records["owner"]).transform("all"))
    return ends | (False if threshold is None else threshold.is_reached(records[0]))


def _step(records: pd.DataFrame, step: float | None) -> float:
    if step is None:
        step = usual_gap(records["owner"].to_numpy(), records["time"].to_numpy()) or 1
    if not isinstance(step, int | float | np.number) or not 0 < step < np.inf:
        raise EvidenceError(f"the step must be a positive number, not {step!r}")
    return int(step) if step % 1 == 0 else float(step)


def _loads(given: pd.Series, lengths: np.ndarray) -> np.ndarray:
    loads = given.astype(object).groupby(np.repeat(np.arange(len(lengths)), lengths)).bfill().astype(object)
    return loads.where(loads.notna(), None).to_numpy(dtype=object)


def _modes(given: np.ndarray, records: pd.DataFrame, units: pd.Index) -> np.ndarray | None:
    by_unit = pd.Series(given, dtype=object).groupby(records["owner"].to_numpy())
    if by_unit.nunique().max() > 1:
        raise EvidenceError(f"unit {units.tolist()[by_unit.nunique().argmax()]!r} is given more than one mode")
    modes = by_unit.first()
    return modes.where(modes.notna(), None).to_numpy(dtype=object) if modes.notna().any() else None
