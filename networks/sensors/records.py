"""Reads the records of histories from a table, or from one array for each unit."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError
from dbn_engine.internal import UNKNOWN, Label, Labels
from inference.internal import aligned, as_flags, as_numbers, as_times, column_of, is_frame, native
from networks.sensors.dips import find_dips
from networks.sensors.lives import at_last_if_throughout

if TYPE_CHECKING:
    from networks.sensors.histories import Threshold

_MOST_SHOWN = 5


def some_of(units: pd.Index) -> str:
    return ", ".join(map(repr, units[:_MOST_SHOWN].tolist())) + (", ..." if len(units) > _MOST_SHOWN else "")


def read_records(
    table: pd.DataFrame, unit: str, time: str, columns: list[str], labels: Sequence[Label] | None
) -> tuple[pd.DataFrame, pd.Index, Any]:
    """The records, the units, and the origin of times that are days.

    Records are in order of owner and time, with the sensors numbered, and indexed by each row's place in the table.
    """
    names, moments, *sensors = (column_of(table, name) for name in [unit, time, *columns])
    if not len(table) or not columns or (labels is not None and len(columns) > 1):
        raise EvidenceError("histories need some rows, and one or more columns of numbers or one of labels")
    if len(set(map(str, columns))) < len(columns):
        raise EvidenceError(f"each of the sensors {columns} must be named once")
    owner, units = pd.factorize(names)
    if owner.min() < 0 or moments.isna().any():
        raise EvidenceError(f"every row needs a {unit!r} and a {time!r}")
    times, origin = _in_numbers(as_times(moments))
    values = [as_numbers(one) if labels is None else _label_codes(one, labels) for one in sensors]
    records = pd.DataFrame({"owner": owner, "time": times} | dict(enumerate(values)))
    return records.sort_values(["owner", "time"], kind="stable"), pd.Index(units, name=unit), origin


def _in_numbers(times: pd.Series) -> tuple[np.ndarray, Any]:
    if isinstance(times.dtype, pd.PeriodDtype):
        times = times.dt.to_timestamp()
    if times.dtype.kind not in "mM":
        return times.to_numpy(dtype=float), None
    origin = times.min() if times.dtype.kind == "M" else pd.Timedelta(0)
    return ((times - origin) / pd.Timedelta(days=1)).to_numpy(dtype=float), origin


def _label_codes(column: pd.Series, labels: Sequence[Label]) -> np.ndarray:
    places, seen = pd.factorize(column)
    codes = np.append(Labels(labels).encode(np.array(seen.tolist(), dtype=object)), np.nan)[places]
    if wrong := column[codes == UNKNOWN].tolist():
        raise EvidenceError(f"the column {column.name!r} holds {wrong[0]!r}, which is not one of {list(labels)}")
    return codes


def with_events(records: pd.DataFrame, table: pd.DataFrame, event: Any, threshold: Threshold | None) -> pd.DataFrame:
    """With whether an `event` says that each is of a failure, and whether that or the threshold `ends` a life there."""
    owner = records["owner"].to_numpy()
    if isinstance(event, str):
        marks = at_last_if_throughout(as_flags(column_of(table, event), missing=False)[records.index], owner)
    elif event is None or (np.isscalar(event) and event in (False, True)):
        marks = (np.diff(owner, append=-1) != 0) & (threshold is None if event is None else bool(event))
    else:
        raise EvidenceError("event= takes the name of a column of the table, or True or False for all units")
    return records.assign(event=marks, ends=marks | (False if threshold is None else threshold.is_reached(records[0])))


def up_to_failure(
    records: pd.DataFrame, table: pd.DataFrame, event: Any, threshold: Threshold | None, units: pd.Index
) -> pd.DataFrame:
    """Each life's records as far as the first that `ends` it. One that is a `dip` past the threshold does not."""
    owner, levels = records["owner"].to_numpy(), records[0].to_numpy()
    ends = at_last_if_throughout(records["event"].to_numpy(), owner)
    dips = np.zeros(len(records), dtype=bool)
    if threshold is not None:
        dips = find_dips(owner, levels, threshold)[0] & ~ends
        ends = ends | (threshold.is_reached(levels) & ~dips)
    records = records.drop(columns="event").assign(ends=ends, dip=dips)
    records = records[records.groupby("owner")["ends"].cumsum() == records["ends"]]
    if isinstance(event, str):
        marks, or_blank = (pd.Series(as_flags(column_of(table, event), missing=one)) for one in (False, True))
        if (is_blank := or_blank & ~marks).any():
            _check_blanks(records.drop(columns="dip"), is_blank, bool(or_blank.all()), event, units)
    return records


def without_shared_dips(records: pd.DataFrame, places: np.ndarray) -> pd.DataFrame:
    """A dip that shares its step with a sound observation leaves the step to that one."""
    if not records["dip"].any():
        return records
    has_sound = (records[0].notna() & ~records["dip"]).groupby(places).transform("any")
    records = records.copy()
    records[0] = records[0].mask(records["dip"] & has_sound)
    return records


def _check_blanks(records: pd.DataFrame, is_blank: pd.Series, only_marks: bool, event: str, units: pd.Index) -> None:
    """A blank matters only at a unit's last observation. Where no row says that a unit runs, blanks say so."""
    is_read = records.drop(columns=["owner", "time", "ends"]).notna().any(axis=1)
    lasts = records[is_read | records["ends"] | ~is_blank[records.index]].groupby("owner").tail(1)
    if len(unknown := units[lasts["owner"][is_blank[lasts.index] & ~lasts["ends"]]]):
        problem = f"the column {event!r} is blank at the last record of unit {some_of(unknown)}"
        if not only_marks:
            raise EvidenceError(f"{problem}; fill in 1 for a failure, or 0 for a unit that is still running")
        warnings.warn(f"{problem}, which is taken to mean still running", stacklevel=4)


def loads_of(given: pd.Series, lengths: np.ndarray) -> np.ndarray:
    loads = given.astype(object).groupby(np.repeat(np.arange(len(lengths)), lengths)).bfill().astype(object)
    return loads.where(loads.notna(), None).to_numpy(dtype=object)


def covariates_of(
    table: pd.DataFrame, names: Sequence[str] | str, places: pd.Series, lengths: np.ndarray
) -> pd.DataFrame | None:
    """By row of the grid. `places` has each record's, in order of time and under its place in the table."""
    names = [names] if isinstance(names, str) else list(names)
    if not names:
        return None
    if len(set(names)) < len(names):
        raise EvidenceError(f"each of the covariates {names} must be named once")
    given = pd.DataFrame({name: column_of(table, name).array.take(places.index) for name in names})
    on_grid = given.groupby(places.to_numpy()).last().reindex(pd.RangeIndex(lengths.sum()))
    return on_grid.groupby(np.repeat(np.arange(len(lengths)), lengths)).ffill()


def modes_of(records: pd.DataFrame, units: pd.Index) -> np.ndarray | None:
    by_unit = records["mode"].astype(object).groupby(records["owner"])
    if by_unit.nunique().max() > 1:
        raise EvidenceError(f"unit {units.tolist()[by_unit.nunique().argmax()]!r} is given more than one mode")
    modes = by_unit.first().astype(object)
    return modes.where(modes.notna(), None).to_numpy(dtype=object) if modes.notna().any() else None


def for_each_unit(name: str, given: Any, units: pd.Index) -> pd.Series:
    """One value for all, or one for each: by label, or else by position.

    Units that are only numbered from 0 take a Series with other labels in its order.
    """
    if given is None or np.isscalar(given) or getattr(given, "ndim", None) == 0:
        return pd.Series(np.full(len(units), given, dtype=object), units, name=name)
    values = aligned(**{name: given})[name]
    if len(values) != len(units):
        raise EvidenceError(f"there are {len(units)} units, but {len(values)} values of {name}")
    is_labelled = isinstance(given, pd.Series | pd.DataFrame | Mapping)
    if not is_labelled or (units.equals(pd.RangeIndex(len(units))) and _has_own_order(given, values, units)):
        return values.set_axis(units)
    return aligned(**{"the units": units.to_series(), name: values})[name]


def _has_own_order(given: Any, values: pd.Series, units: pd.Index) -> bool:
    return not isinstance(given, Mapping) and set(values.index) != set(units)


def stacked(observations: Any) -> tuple[pd.DataFrame, tuple[str, ...], bool]:
    """A long table with the columns `unit`, `time` and `sensor <name>`; the names; and whether the user gave them."""
    if is_frame(observations):
        raise EvidenceError("from_arrays takes one array or frame for each unit; for one long table, use from_table")
    given = dict(observations.items() if isinstance(observations, Mapping | pd.Series) else enumerate(observations))
    if not given:
        raise EvidenceError("there are no units")
    frames = {unit: _frame_of(unit, one) for unit, one in given.items()}
    if all(isinstance(one, pd.Series) for one in given.values()) and _named_by_unit(given):
        frames = {unit: frame.set_axis(["0"], axis=1) for unit, frame in frames.items()}
    named = [list(frame) for frame in frames.values() if not _is_numbered(frame)]
    columns = max(named or map(list, frames.values()), key=len)
    for unit, frame in frames.items():
        if _is_numbered(frame) and frame.shape[1] == len(columns) and all(own == columns for own in named):
            frames[unit] = frame.set_axis(columns, axis=1)
        elif _is_numbered(frame) or not set(frame) <= set(columns):
            raise EvidenceError(f"unit {unit!r} has the sensors {list(frame)}, and another {columns}; name them alike")
    table = pd.concat([frame.add_prefix("sensor ") for frame in frames.values()])
    units = pd.Index(list(frames), tupleize_cols=False).repeat([len(frame) for frame in frames.values()])
    return table.assign(unit=units, time=table.index).reset_index(drop=True), tuple(columns), bool(named)


def _named_by_unit(given: Mapping[Any, pd.Series]) -> bool:
    """The columns of a wide table are one sensor, and each has the name of its unit."""
    all_differ = len({one.name for one in given.values()}) == len(given) > 1
    return all_differ or all(one.name == unit for unit, one in given.items())


def _is_numbered(frame: pd.DataFrame) -> bool:
    return list(frame) == list(map(str, range(frame.shape[1])))


def _frame_of(unit: Any, given: Any) -> pd.DataFrame:
    values = native(given, unit)
    try:
        frame = pd.DataFrame(values).rename(columns=str)
    except (TypeError, ValueError):
        frame = pd.DataFrame()
    if frame.empty or frame.index.nlevels > 1 or frame.columns.has_duplicates:
        raise EvidenceError(f"unit {unit!r} needs a row for each time, and one column for each sensor")
    if keys := [name for name in frame if name in ("unit", "time")]:
        raise EvidenceError(f"unit {unit!r} has a column {keys[0]!r}, which is no sensor; drop it, or use from_table")
    if frame.index.name is None and frame.index.dtype.kind in "iu":
        if not frame.index.is_monotonic_increasing:  # Row numbers, left over from sorting a longer table.
            return frame.reset_index(drop=True)
        if (np.diff(frame.index) != 1).any():
            warnings.warn(
                "an index with gaps is taken for the times of its unit's rows; if it only numbers them, give "
                ".to_numpy() or reset the index",
                stacklevel=5,
            )
    return frame
