"""The units of a fleet and the steps of each, laid end to end."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError
from dbn_engine.memory import require_memory
from dbn_engine.rows import unfold

_GRID_TOLERANCE = 1e-6
_BYTES_PER_POSITION = 64


@dataclass(frozen=True, eq=False)
class Timeline:
    """Unit i owns `lengths[i]` consecutive positions, the first of them at time `origins[i]`."""

    lengths: np.ndarray
    origins: pd.Index | np.ndarray
    units: pd.Index | None = None
    """None where the evidence is of one nameless unit."""
    step: Any = 1
    time_name: str | None = None

    @staticmethod
    def of_steps(lengths: Any, units: pd.Index | None = None) -> Timeline:
        return Timeline(np.array(lengths, dtype=np.int64), np.zeros(len(lengths), dtype=np.int64), units)

    @cached_property
    def starts(self) -> np.ndarray:
        return np.concatenate([[0], np.cumsum(self.lengths)])

    @property
    def size(self) -> int:
        return int(self.starts[-1])

    @property
    def ends(self) -> np.ndarray:
        """The last position of each unit."""
        return self.starts[1:] - 1

    def select(self, at: Any) -> tuple[np.ndarray, pd.Index | None]:
        """The positions that "last", "every" or an index of units and times stands for, and their labels."""
        if isinstance(at, str) and at in ("last", "every"):
            return (self.ends, self.units) if at == "last" else (np.arange(self.size), self.index())
        if isinstance(at, str) or not hasattr(at, "__len__") or not len(at):
            raise EvidenceError(f"at= takes 'last', 'every', or some of the evidence's own units and times, not {at!r}")
        index = self.index()
        positions = index.get_indexer(at if isinstance(at, pd.Index) else pd.Index(list(at)))
        if positions.min() < 0 or len(set(positions.tolist())) < len(positions):
            raise EvidenceError("at= must name distinct steps of the evidence")
        return positions, index[positions]

    @cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The unit and the step of every position."""
        return unfold(np.zeros_like(self.lengths), self.lengths)

    def times(self, units: np.ndarray, steps: np.ndarray) -> Any:
        times = self.origins[units] + steps * self.step
        return np.round(times, 10) if times.dtype.kind == "f" else times

    def index(self) -> pd.Index:
        name = self.time_name or "step"
        if self.units is None and self.origins.dtype.kind == "i" and self.step == 1:
            return pd.RangeIndex(self.origins[0], self.origins[0] + self.size, name=name)
        if self.units is None:
            return pd.Index(self.times(*self.places), name=name)
        owner = np.repeat(np.arange(len(self.units), dtype=np.min_scalar_type(-len(self.units))), self.lengths)
        codes, times = self._time_codes()
        return pd.MultiIndex([self.units, times], [owner, codes], names=[self.units.name, name], verify_integrity=False)

    def _time_codes(self) -> tuple[np.ndarray, Any]:
        """The distinct times in order, and each position's place among them. Hashing is the slow way."""
        if self.origins.dtype.kind == "i" and self.step == 1 and np.ptp(self.origins) < self.size < 2**31:
            least = self.origins.min()
            codes = np.repeat((self.origins - least - self.starts[:-1]).astype(np.int32), self.lengths)
            codes += np.arange(self.size, dtype=np.int32)
            return codes, np.arange(least, (self.origins + self.lengths).max())
        return pd.factorize(self.times(*self.places), sort=True)

    def identify(self, position: int) -> tuple[Any, int, Any]:
        """The unit, step and time of a position; None for what the evidence does not name."""
        unit = int(np.searchsorted(self.starts, position, side="right")) - 1
        step = int(position - self.starts[unit])
        time = self.times(np.array([unit]), np.array([step])).tolist()[0]
        name = None if self.units is None else self.units[unit : unit + 1].tolist()[0]
        return (name, step, time) if self.time_name else (name, time, None)

    def describe(self, position: int) -> str:
        unit, step, time = self.identify(position)
        when = f"step {step}" if time is None else f"{self.time_name} {time}"
        return when if unit is None else f"unit {unit!r}, {when}"

    @property
    def duration(self) -> float:
        """The length of a step as a number: for dates, in days."""
        return float(self.step / np.timedelta64(1, "D")) if isinstance(self.step, np.timedelta64) else self.step

    def with_lengths(self, lengths: np.ndarray) -> Timeline:
        return replace(self, lengths=lengths)

    def following(self, steps: int) -> Timeline:
        """The steps that come after each unit's last."""
        origins = self.times(np.arange(len(self.lengths)), self.lengths)
        return replace(self, lengths=np.full_like(self.lengths, steps), origins=origins)


def lay_out(
    count: int, units: pd.Series | None, times: pd.Series | None, step: Any, memory: int
) -> tuple[Timeline, np.ndarray | None]:
    """The timeline of a table's rows, and each row's position on it, or None if that is its own number.

    Units keep their order of appearance.
    """
    if units is not None and times is not None and step is None and (ready := _laid_out_already(units, times)):
        return ready, None
    owner, names = _owners(count, units)
    if times is None:
        timeline = Timeline.of_steps(np.bincount(owner), names)
        positions = np.empty(count, dtype=np.int64)
        positions[np.argsort(owner, kind="stable")] = np.arange(count)
        return timeline, positions
    origins, steps, step = _steps(owner, times, step)
    lengths = np.zeros(len(origins), dtype=np.int64)
    np.maximum.at(lengths, owner, steps + 1)
    require_steps(lengths, memory, "give a longer step")
    timeline = Timeline(lengths, origins, names, step, str(times.name))
    positions = timeline.starts[owner] + steps
    if (repeats := np.bincount(positions)).max() > 1:
        raise EvidenceError(f"{timeline.describe(int(repeats.argmax()))}: the evidence has two rows for it")
    return timeline, positions


def _laid_out_already(units: pd.Series, times: pd.Series) -> Timeline | None:
    """The timeline of the usual table, in which each unit has one run of consecutive whole times."""
    if not (isinstance(times.dtype, np.dtype) and times.dtype.kind == "i"):
        return None
    names, moments = units.array if units.dtype == "category" else units.to_numpy(), times.to_numpy()
    try:
        changes = names[1:] != names[:-1]
    except TypeError:
        return None
    firsts = np.concatenate([[0], np.flatnonzero(changes) + 1])
    heads = pd.Index(units.array.take(firsts), name=units.name)
    if heads.hasnans or not heads.is_unique or not (changes | (moments[1:] - moments[:-1] == 1)).all():
        return None
    return Timeline(np.diff(firsts, append=len(names)), moments[firsts].astype(np.int64), heads, 1, str(times.name))


def require_steps(lengths: np.ndarray, memory: int, advice: str) -> None:
    total = lengths.sum(dtype=float)
    require_memory(total * _BYTES_PER_POSITION, memory, f"laying out {total:,.0f} steps", advice)


def _owners(count: int, units: pd.Series | None) -> tuple[np.ndarray, pd.Index | None]:
    if units is None:
        return np.zeros(count, dtype=np.int64), None
    owner, names = pd.factorize(units)
    if owner.min() < 0:
        raise EvidenceError(f"row {int(owner.argmin())} of the evidence has no {units.name!r}")
    return owner, pd.Index(names, name=units.name)


def _steps(owner: np.ndarray, times: pd.Series, step: Any) -> tuple[Any, np.ndarray, Any]:
    """Each unit's first time, each row's whole number of steps after it, and the length of a step."""
    if isinstance(times.dtype, pd.PeriodDtype) and not times.isna().any():
        ordinals, steps, step = _steps(owner, times.astype("int64"), step)
        return pd.PeriodIndex.from_ordinals(ordinals, freq=times.dtype.freq), steps, step
    is_dated = times.dtype.kind in "mM"
    if times.isna().any() or not (is_dated or (times.dtype.kind in "iuf" and np.isfinite(times).all())):
        raise EvidenceError(f"the column {times.name!r} must hold a number or a date in every row")
    if is_dated:
        origins = pd.Index(times.groupby(owner).min())
        elapsed = (pd.Index(times) - origins[owner]).to_numpy()
    else:
        values = times.to_numpy(dtype=float if times.dtype.kind == "f" else np.int64)
        origins = np.full(owner.max() + 1, values.max())
        np.minimum.at(origins, owner, values)
        elapsed = values - origins[owner]
    step = _step_length(owner, elapsed, step, is_dated)
    ratio = elapsed / step
    steps = np.rint(ratio)
    if len(wrong := np.flatnonzero(np.abs(ratio - steps) > _GRID_TOLERANCE)):
        length, advice = (pd.Timedelta(step), ", or periods such as .dt.to_period('M')") if is_dated else (step, "")
        raise EvidenceError(
            f"{times.name} {times.iloc[wrong[0]]} is not a whole number of steps of {length} after its unit's "
            f"first row; give step={advice}"
        )
    return origins, np.minimum(steps, 2.0**60).astype(np.int64), step


def _step_length(owner: np.ndarray, elapsed: np.ndarray, step: Any, is_dated: bool) -> Any:
    if step is None:
        return (usual_gap(owner, elapsed) or np.timedelta64(1, "D")) if is_dated else 1
    try:
        length = pd.Timedelta(step).to_timedelta64() if is_dated else step
        if is_dated != isinstance(step, int | float | np.integer | np.floating) and length > length * 0:
            return length
    except (TypeError, ValueError):
        pass
    raise EvidenceError(f"step= must be a positive {'span of time' if is_dated else 'number'}, not {step!r}")


def usual_gap(owner: np.ndarray, times: np.ndarray) -> Any:
    """The commonest time between two successive rows of a unit, or the median if none is common.

    It is None if no unit has two times.
    """
    order = np.lexsort((times, owner))
    gaps = np.diff(times[order])[np.diff(owner[order]) == 0]
    gaps = np.round(gaps, 10) if gaps.dtype.kind == "f" else gaps
    if not len(gaps := np.sort(gaps[gaps.astype(bool)])):
        return None
    lengths, counts = np.unique(gaps, return_counts=True)
    return lengths[counts.argmax()] if counts.max() > len(gaps) / 10 else gaps[len(gaps) // 2]
