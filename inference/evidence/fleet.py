"""Evidence in each of the forms that users give it, read into one."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError
from dbn_engine.errors import suggest
from inference.compiler.structure import Structure
from inference.evidence.readings import Locate, Readings, as_column, read_continuous, read_discrete
from inference.evidence.timeline import Timeline, lay_out


@dataclass(frozen=True)
class Tempered:
    """Evidence in which each continuous reading counts as `power` of one: its density is raised to that.

    A power below 1 allows for readings whose errors persist, which the network takes to be independent.
    """

    evidence: Any
    power: float

    def __post_init__(self) -> None:
        if not isinstance(self.power, Real) or not 0 < self.power < np.inf:
            raise EvidenceError(f"the power must be a positive number, not {self.power!r}")


Evidence: TypeAlias = Mapping[str, Any] | Sequence[Mapping[str, Any]] | pd.DataFrame | Tempered | None


@dataclass(frozen=True)
class Fleet:
    timeline: Timeline
    readings: dict[str, Readings]
    hidden_input: str | None = None
    """A continuous variable that some reading depends on, at a step where it is not seen."""

    def lengthened(self, lengths: np.ndarray) -> Fleet:
        """The same evidence, with nothing seen in the steps added to each unit."""
        if np.array_equal(lengths, self.timeline.lengths):
            return self
        timeline, (units, steps) = self.timeline.with_lengths(lengths), self.timeline.places
        positions = timeline.starts[units] + steps
        readings = {name: one.placed(positions, timeline.size) for name, one in self.readings.items()}
        return replace(self, timeline=timeline, readings=readings)

    def blocks(self, steps: int) -> Iterator[tuple[slice, Fleet]]:
        """Consecutive whole units, with about so many steps in all at the most; and their positions."""
        timeline = self.timeline
        if timeline.size <= steps or timeline.units is None:
            yield slice(0, timeline.size), self
            return
        cuts = np.searchsorted(timeline.starts, np.linspace(0, timeline.size, -(-timeline.size // steps) + 1))
        for low, high in pairwise(np.unique(cuts).tolist()):
            span = slice(int(timeline.starts[low]), int(timeline.starts[high]))
            readings = {name: one.within(span) for name, one in self.readings.items()}
            own = {name: getattr(timeline, name)[low:high] for name in ("lengths", "origins", "units")}
            yield span, replace(self, timeline=replace(timeline, **own), readings=readings)

    def at_least_one_step(self) -> Fleet:
        return self.lengthened(np.maximum(self.timeline.lengths, 1))


def read_fleet(
    structure: Structure, evidence: Evidence, unit: str | None, time: str | None, step: Any, memory: int
) -> Fleet:
    if isinstance(evidence, Tempered):
        fleet = read_fleet(structure, evidence.evidence, unit, time, step, memory)
        readings = {name: replace(one, power=one.power * evidence.power) for name, one in fleet.readings.items()}
        return replace(fleet, readings=readings)
    if isinstance(evidence, Mapping) and (unit or time):
        evidence = pd.DataFrame({name: list(values) for name, values in _columns(evidence).items()})
    if step is not None and not isinstance(evidence, pd.DataFrame):
        raise EvidenceError("step= goes with a table that has a time column")
    if isinstance(evidence, pd.DataFrame):
        return _from_frame(structure, evidence, unit, time, step, memory)
    if evidence is None or isinstance(evidence, Mapping):
        return _from_mappings(structure, [evidence or {}], None)
    if isinstance(evidence, list | tuple) and evidence and all(isinstance(one, Mapping) for one in evidence):
        return _from_mappings(structure, evidence, pd.RangeIndex(len(evidence), name="unit"))
    raise EvidenceError("evidence is a mapping of names to values, a list of such mappings, or a DataFrame")


def _columns(evidence: Mapping[str, Any]) -> dict[str, Any]:
    columns = {name: as_column(values) for name, values in evidence.items()}
    if len({len(column) for column in columns.values()}) > 1:
        lengths = ", ".join(f"{name!r} has {len(column)}" for name, column in columns.items())
        raise EvidenceError(f"each variable needs one value a step, with None for a gap, but {lengths}")
    return columns


def _from_mappings(structure: Structure, mappings: Sequence[Mapping[str, Any]], units: pd.Index | None) -> Fleet:
    tables = [_columns(mapping) for mapping in mappings]
    lengths = [max(map(len, table.values()), default=0) for table in tables]
    timeline, columns = Timeline.of_steps(lengths, units), tables[0]
    if len(tables) > 1:
        columns = {
            name: as_column(
                [item for table, n in zip(tables, lengths, strict=True) for item in table.get(name, [None] * n)]
            )
            for name in {name for table in tables for name in table}
        }
    known = [*structure.names, *(column for one in structure.continuous.values() for column in one.columns)]
    for name in columns:
        if name not in known:
            raise EvidenceError(f"the evidence names {name!r}, which is no variable; {suggest(name, known)}")
    return Fleet(timeline, _read(structure, columns, timeline.describe))


def _from_frame(
    structure: Structure, frame: pd.DataFrame, unit: str | None, time: str | None, step: Any, memory: int
) -> Fleet:
    if not len(frame):
        raise EvidenceError("the evidence has no rows")
    if frame.columns.has_duplicates:
        raise EvidenceError(f"the evidence has two columns {frame.columns[frame.columns.duplicated()][0]!r}")
    units, times = _key(frame, unit), _key(frame, time)
    if frame.index.nlevels == 2:
        levels = (pd.Series(frame.index.get_level_values(level)) for level in range(2))
        spare = (level for level in levels if level.name is None or level.name not in (unit, time))
        units = next(spare) if units is None else units
        times = (level := next(spare)).rename(level.name or "step") if times is None else times
    if step is not None and times is None:
        raise EvidenceError("step= goes with time=")
    timeline, positions = lay_out(len(frame), units, times, step, memory)
    others = [name for name in frame.columns if name not in (unit, time)]
    readings = _read(structure, frame, lambda row: timeline.describe(row if positions is None else positions[row]))
    if others and not readings:
        raise EvidenceError(f"no column of the evidence is a variable; {suggest(others[0], structure.names)}")
    if positions is not None:
        readings = {name: one.placed(positions, timeline.size) for name, one in readings.items()}
    return Fleet(timeline, readings)


def _key(frame: pd.DataFrame, name: str | None) -> pd.Series | None:
    if name is None:
        return None
    if name in frame.columns:
        return frame[name]
    if name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name))
    raise EvidenceError(f"the evidence has no column {name!r}; {suggest(name, frame.columns)}")


def _read(structure: Structure, columns: Any, locate: Locate) -> dict[str, Readings]:
    readings = {}
    for name in structure.names:
        if name in structure.discrete:
            if name in columns:
                readings[name] = read_discrete(structure.discrete[name], as_column(columns[name]), locate)
        elif (column := _continuous_column(name, structure.continuous[name].columns, columns)) is not None:
            readings[name] = read_continuous(structure.continuous[name], column, locate)
    return readings


def _continuous_column(name: str, components: Sequence[str], columns: Any) -> Any:
    """A variable's own column, or else its components' columns side by side."""
    if name in columns:
        return as_column(columns[name])
    given = {part: np.asarray(as_column(columns[part])) for part in components if part in columns}
    if not given:
        return None
    gaps = np.full(len(next(iter(given.values()))), np.nan)
    return np.column_stack([given.get(part, gaps) for part in components])
