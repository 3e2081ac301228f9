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
from inference.evidence.observations import as_column, read_input
from inference.evidence.timeline import Timeline

HOLD = "hold"
Planned: TypeAlias = Mapping[str, Any] | Sequence[Mapping[str, Any]] | pd.DataFrame | str | None
Parts: TypeAlias = tuple[list[Mapping[str, Any]], bool]
"""One mapping for each unit, or one for all; and whether times were given."""


@dataclass(frozen=True)
class InputPlan:
    """By input: its values by unit and step, with one row if all units share them. It holds wherever they are NaN."""

    values: Mapping[str, np.ndarray]
    has_times: bool = False
    """Then it can follow only the end of the evidence."""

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

    def begun(self, known: Fleet) -> tuple[Fleet, "InputPlan"]:
        """A unit with no evidence takes step 0 from the plan. It gives the fleet with those steps, and the rest."""
        fleet, is_new = known.at_least_one_step(), known.timeline.lengths == 0
        if not is_new.any():
            return fleet, self
        inputs, values = dict(fleet.inputs), {}
        for name, planned in self.values.items():
            rows = np.pad(planned[np.arange(len(is_new)) % len(planned)], ((0, 0), (0, 1)), constant_values=np.nan)
            inputs[name] = inputs.get(name, np.full(fleet.timeline.size, np.nan)).copy()
            inputs[name][fleet.timeline.ends[is_new]] = rows[is_new, 0]
            values[name] = np.where(is_new[:, None], rows[:, 1:], rows[:, :-1])
        return replace(fleet, inputs=inputs), replace(self, values=values)

    def futures(self, fleet: Fleet, positions: np.ndarray) -> Fleet:
        """A unit for each position, with the steps that follow it. Its last step stands for all later ones."""
        if self.has_times and not np.isin(positions, fleet.timeline.ends).all():
            raise EvidenceError(
                "the plan's times follow the end of the evidence, so it cannot follow earlier steps too; leave out its "
                "times to start it after each of them, or give plan='hold'"
            )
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
    mappings, has_times = _by_unit({} if plan is None else plan, fleet.timeline)
    names = dict.fromkeys(name for mapping in mappings for name in mapping)
    for name in names:
        if name not in structure.inputs:
            raise EvidenceError(f"the plan names {name!r}, which is no input; {suggest(name, structure.inputs)}")
    for name in {node.name: None for nodes in structure.inputs_read for node in nodes}:
        if (is_unplanned := np.array([name not in mapping for mapping in mappings])).any():
            _require_constant(name, fleet, is_unplanned, name in changed)
    return InputPlan({name: _rows(structure, name, mappings) for name in names}, has_times)


def _require_constant(name: str, fleet: Fleet, is_unplanned: np.ndarray, has_changed: bool) -> None:
    if (is_unknown := is_unplanned & (fleet.changes_by_unit(name) | has_changed)).any():
        units = fleet.timeline.units
        where = "" if units is None else f" in unit {units.tolist()[is_unknown.argmax()]!r}"
        raise EvidenceError(
            f"the input {name!r} changes{where}, so its future is not known; give plan={{{name!r}: [...]}}, or "
            f"plan={HOLD!r} to keep it at its last value"
        )
    if (is_unplanned & np.isnan(fleet.last_inputs(name))).any():
        raise EvidenceError(f"the input {name!r} is not given; give it in the evidence, or plan={{{name!r}: ...}}")


def _rows(structure: Structure, name: str, mappings: Sequence[Mapping[str, Any]]) -> np.ndarray:
    rows = []
    for mapping in mappings:
        given = mapping.get(name, HOLD)
        column = as_column([] if isinstance(given, str) and given == HOLD else given, name)
        values = read_input(structure.inputs[name], column, lambda step: f"step {step + 1} of the plan")
        if np.isnan(values).any():
            raise EvidenceError(f"step {np.isnan(values).argmax() + 1} of the plan has no value of {name!r}")
        rows.append(values)
    padded = np.full((len(rows), max(map(len, rows))), np.nan)
    for target, row in zip(padded, rows, strict=True):
        target[: len(row)] = row
    return padded


def _by_unit(plan: Planned, timeline: Timeline) -> Parts:
    if isinstance(plan, Mapping):
        return _from_mapping(plan, timeline)
    if is_frame(plan):
        return _from_frame(as_frame(plan, "the plan"), timeline)
    count = len(timeline.lengths)
    if isinstance(plan, list | tuple) and len(plan) == count and all(isinstance(one, Mapping) for one in plan):
        own = (replace(timeline, **_one_unit(timeline, number)) for number in range(count))
        parts = [_from_mapping(*pair) for pair in zip(plan, own, strict=True)]
        return [mapping for (mapping,), _ in parts], any(has_times for _, has_times in parts)
    raise EvidenceError(
        f"a plan is a mapping of inputs to values, a list of {count:,} such, one a unit, a DataFrame, or {HOLD!r}"
    )


def _one_unit(timeline: Timeline, number: int) -> dict[str, Any]:
    return {
        "lengths": timeline.lengths[number : number + 1],
        "origins": timeline.origins[number : number + 1],
        "units": None,
    }


def _from_mapping(plan: Mapping[Any, Any], timeline: Timeline) -> Parts:
    """Values that are labelled by unit or time are matched by those labels, as in a frame."""
    mappings: list[Mapping[str, Any]] = [{}]
    has_times = False
    for name, values in plan.items():
        frame = _labelled(str(name), values, timeline)
        own, is_timed = ([{str(name): values}], False) if frame is None else _from_frame(frame, timeline)
        count = max(len(mappings), len(own))
        mappings = [{**mappings[unit % len(mappings)], **own[unit % len(own)]} for unit in range(count)]
        has_times |= is_timed
    return mappings, has_times


def _labelled(name: str, values: Any, timeline: Timeline) -> pd.DataFrame | None:
    """None for values that only come in order."""
    if isinstance(values, pd.Series) and (any(values.index.names) or values.index.dtype.kind == "M"):
        return values.to_frame(name)
    if not isinstance(values, Mapping) and (not isinstance(values, pd.Series) or values.index.dtype.kind in "iu"):
        return None
    if timeline.units is None:
        raise EvidenceError(f"the plan of {name!r} has labels, and the evidence has no units; give a list of values")
    return pd.Series(values).explode().rename_axis(timeline.units.name).to_frame(name)


def _from_frame(frame: pd.DataFrame, timeline: Timeline) -> Parts:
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
    return [{name: column[own] for name, column in columns.items() if len(own)} for own in rows], time in frame


def _check_times(times: pd.Series, rows: list[np.ndarray], timeline: Timeline) -> None:
    rows = rows * (len(timeline.lengths) // len(rows))
    units, steps = unfold(timeline.lengths, timeline.lengths + np.array([len(own) for own in rows]))
    expected, given = pd.Index(timeline.times(units, steps)), pd.Index(as_times(times))[np.concatenate(rows)]
    are_numbers = expected.dtype.kind in "iuf" and given.dtype.kind in "iuf"
    if len(wrong := np.flatnonzero(~np.isclose(expected, given, rtol=1e-12) if are_numbers else expected != given)):
        raise EvidenceError(
            f"the plan has {times.name} {given[wrong[0]]} where the next step is at {expected[wrong[0]]}; it needs "
            "one row for each step after the evidence, or no times"
        )
