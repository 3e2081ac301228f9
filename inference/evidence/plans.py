"""The values that a network's inputs will take after the evidence."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError
from dbn_engine.internal import suggest, unfold
from inference.compiler.structure import Structure
from inference.evidence.columns import as_frame, as_times, is_frame
from inference.evidence.fleet import Fleet
from inference.evidence.observations import as_column, read_continuous
from inference.evidence.timeline import Timeline

HOLD = "hold"
Planned: TypeAlias = Mapping[str, Any] | Sequence[Mapping[str, Any]] | pd.DataFrame | str | None


@dataclass(frozen=True)
class InputPlan:
    """By input: its values by unit and step, with one row if all units share them. It holds wherever they are NaN."""

    values: Mapping[str, np.ndarray]

    @property
    def steps(self) -> int:
        """After so many, no input changes."""
        return max((one.shape[1] for one in self.values.values()), default=0)

    def _following(self, name: str, last: np.ndarray, units: np.ndarray, steps: int) -> np.ndarray:
        """For each of some units with these last values, those of so many further steps."""
        values = np.full((len(units), steps + 1), np.nan)
        values[:, 0] = last
        if (planned := self.values.get(name)) is not None:
            values[:, 1 : planned.shape[1] + 1] = planned[units % len(planned), :steps]
        latest = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(steps + 1)), axis=1)
        return np.take_along_axis(values, latest, axis=1)[:, 1:]

    def applied(self, known: Fleet, longer: Fleet) -> Fleet:
        """A fleet that was lengthened by the same steps for every unit, with the inputs of those steps."""
        if not known.inputs and not self.values:
            return longer
        steps, ends = int((longer.timeline.lengths - known.timeline.lengths).max()), longer.timeline.starts[1:]
        added, units = unfold(ends - steps, ends)[1], np.arange(len(ends))
        inputs = {}
        for name in {**known.inputs, **self.values}:
            inputs[name] = longer.inputs.get(name, np.full(longer.timeline.size, np.nan)).copy()
            inputs[name][added] = self._following(name, known.last_inputs(name), units, steps).ravel()
        return replace(longer, inputs=inputs)

    def futures(self, fleet: Fleet, positions: np.ndarray) -> Fleet:
        """A unit for each position, with the steps that follow it. Its last step stands for all later ones."""
        steps, units = self.steps + 2, fleet.timeline.places[0][positions]  # Two more settle any `.prev`.
        gaps = np.full(fleet.timeline.size, np.nan)
        before = {name: fleet.inputs.get(name, gaps)[positions] for name in {**fleet.inputs, **self.values}}
        inputs = {name: self._following(name, last, units, steps).ravel() for name, last in before.items()}
        return Fleet(Timeline.of_steps(np.full(len(units), steps)), {}, inputs=inputs, before=before)


NO_PLAN = InputPlan({})


def read_plan(structure: Structure, plan: Planned, fleet: Fleet, changed: Collection[str] = ()) -> InputPlan:
    """An input keeps its last value if the plan says so, or if it has not changed: in the fleet, or before it."""
    if not structure.inputs:
        if plan is None:
            return NO_PLAN
        raise EvidenceError("a plan gives the future values of inputs, and the network has none; see net.input()")
    if isinstance(plan, str) and plan == HOLD:
        plan = dict.fromkeys(structure.inputs, HOLD)
    mappings = _by_unit({} if plan is None else plan, fleet.timeline)
    names = dict.fromkeys(name for mapping in mappings for name in mapping)
    for name in names:
        if name not in structure.inputs:
            raise EvidenceError(f"the plan names {name!r}, which is no input; {suggest(name, structure.inputs)}")
    for name in {node.name: None for nodes in structure.inputs_read for node in nodes}:
        if all(name in mapping for mapping in mappings):
            continue
        if name in changed or fleet.changes(name):
            raise EvidenceError(
                f"the input {name!r} changes, so its future is not known; give plan={{{name!r}: [...]}}, or "
                f"plan={HOLD!r} to keep it at its last value"
            )
        if np.isnan(fleet.last_inputs(name)).any():
            raise EvidenceError(f"the input {name!r} is not given; give it in the evidence, or plan={{{name!r}: ...}}")
    return InputPlan({name: _rows(structure, name, mappings) for name in names})


def _rows(structure: Structure, name: str, mappings: Sequence[Mapping[str, Any]]) -> np.ndarray:
    rows = []
    for mapping in mappings:
        given = mapping.get(name, HOLD)
        column = as_column([] if isinstance(given, str) and given == HOLD else given, name)
        values = read_continuous(structure.inputs[name], column, lambda step: f"step {step + 1} of the plan").values
        if np.isnan(values).any():
            raise EvidenceError(f"step {np.isnan(values).argmax() + 1} of the plan has no value of {name!r}")
        rows.append(values[:, 0])
    padded = np.full((len(rows), max(map(len, rows))), np.nan)
    for target, row in zip(padded, rows, strict=True):
        target[: len(row)] = row
    return padded


def _by_unit(plan: Planned, timeline: Timeline) -> list[Mapping[str, Any]]:
    """One mapping for each unit, or one for all."""
    if isinstance(plan, Mapping):
        return [plan]
    if is_frame(plan):
        return _from_frame(as_frame(plan, "the plan"), timeline)
    count = len(timeline.lengths)
    if isinstance(plan, list | tuple) and len(plan) == count and all(isinstance(one, Mapping) for one in plan):
        return list(plan)
    raise EvidenceError(
        f"a plan is a mapping of inputs to values, a list of {count:,} such, one a unit, a DataFrame, or {HOLD!r}"
    )


def _from_frame(frame: pd.DataFrame, timeline: Timeline) -> list[Mapping[str, Any]]:
    unit, time = None if timeline.units is None else timeline.units.name, timeline.time_name or "step"
    if frame.index.dtype.kind == "M" and frame.index.name is None:
        frame = frame.rename_axis(time)
    if named := [name for name in frame.index.names if name is not None and name not in frame]:
        frame = frame.reset_index(named)
    frame = frame.reset_index(drop=True)
    frame = frame.sort_values(time, kind="stable") if time in frame else frame
    if timeline.units is not None and unit in frame:
        owners = timeline.units.get_indexer(frame[unit])
        if (owners < 0).any():
            raise EvidenceError(
                f"the plan has the unit {frame[unit].tolist()[owners.argmin()]!r}, and the evidence does not"
            )
        places = pd.Series(owners).groupby(owners).indices
        rows = [places.get(owner, np.empty(0, int)) for owner in range(len(timeline.units))]
    else:
        rows = [np.arange(len(frame))]
    if time in frame:
        _check_times(frame[time], rows, timeline)
    columns = {name: frame[name].to_numpy() for name in frame if name not in (unit, time)}
    return [{name: column[own] for name, column in columns.items() if len(own)} for own in rows]


def _check_times(times: pd.Series, rows: list[np.ndarray], timeline: Timeline) -> None:
    rows = rows * (len(timeline.lengths) // len(rows))
    units, steps = unfold(timeline.lengths, timeline.lengths + np.array([len(own) for own in rows]))
    expected, given = pd.Index(timeline.times(units, steps)), pd.Index(as_times(times))[np.concatenate(rows)]
    are_numbers = expected.dtype.kind in "iuf" and given.dtype.kind in "iuf"
    if len(wrong := np.flatnonzero(~np.isclose(expected, given, rtol=1e-12) if are_numbers else expected != given)):
        raise EvidenceError(
            f"the plan has {times.name} {given[wrong[0]]} where the next step is at {expected[wrong[0]]}; it needs "
            "one row for each step after the evidence"
        )
