"""Numbers every probability that a compiled query uses, so that values can be refilled without compiling."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dbn_engine.internal import Draw, Parameter, TableValues, View, distinct

CERTAIN = 0
"""The slot that always holds 1."""

Overrides = Mapping[Parameter, Any]
"""Values to use in place of some parameters' own."""


def values_of(parameter: Parameter, overrides: Overrides) -> Any:
    return overrides.get(parameter, parameter.values)


@dataclass(frozen=True)
class SlotRange:
    """Consecutive slots: a table's entries, those of its remaining sojourn time, or 1 / mass of some intervals."""

    parameter: Parameter
    view: View
    slots: slice
    intervals: np.ndarray | None = None

    def values(self, table: TableValues) -> np.ndarray:
        if self.intervals is None:
            return (table.remaining if self.view == "remaining" else table).probabilities
        mass = interval_sums(table.probabilities, self.intervals)
        return np.divide(1.0, mass, out=np.zeros(len(mass)), where=mass > 0)

    def logs(self, table: TableValues) -> np.ndarray:
        if self.intervals is None:
            return table.log_remaining if self.view == "remaining" else table.log_probabilities
        with np.errstate(divide="ignore"):
            return np.log(self.values(table))


def interval_sums(entries: np.ndarray, intervals: np.ndarray) -> np.ndarray:
    """The sum over each [start, stop); differences of a running sum would lose the small ones."""
    return np.add.reduceat(np.append(entries, 0.0), intervals.ravel())[::2]


class Slots:
    def __init__(self) -> None:
        self.blocks: list[SlotRange] = []
        self.count = CERTAIN + 1
        self._tables: dict[tuple[Parameter, View], int] = {}

    def of(self, draw: Draw, owner: np.ndarray, entry: np.ndarray) -> np.ndarray:
        """Two slots for each outcome of the draw, whose product is its probability."""
        slots = np.full((len(entry), 2), CERTAIN, dtype=np.int32)
        if draw.parameter is None or not len(entry):
            return slots
        view: View = "remaining" if draw.view == "remaining" else "whole"
        if (draw.parameter, view) not in self._tables:
            self._tables[draw.parameter, view] = self._add(draw.parameter, view, len(draw.codes))
        slots[:, 0] = self._tables[draw.parameter, view] + entry
        if draw.view == "between":
            first, place = distinct(draw.start * (len(draw.codes) + 1) + draw.stop)
            intervals = np.column_stack([draw.start[first], draw.stop[first]])
            slots[:, 1] = self._add(draw.parameter, "between", len(first), intervals) + place[owner]
        return slots

    def _add(self, parameter: Parameter, view: View, size: int, intervals: np.ndarray | None = None) -> int:
        self.blocks.append(SlotRange(parameter, view, slice(self.count, self.count + size), intervals))
        self.count += size
        return self.count - size

    def values(self, overrides: Overrides) -> np.ndarray:
        return np.concatenate([[1.0], *(block.values(values_of(block.parameter, overrides)) for block in self.blocks)])

    def logs(self, overrides: Overrides) -> np.ndarray:
        return np.concatenate([[0.0], *(block.logs(values_of(block.parameter, overrides)) for block in self.blocks)])

    def spread(self, slots: np.ndarray, counts: np.ndarray) -> Iterator[tuple[SlotRange, np.ndarray]]:
        """Credit each row's count to each of its slots, and give the totals block by block."""
        totals = np.bincount(slots.ravel(), np.repeat(counts, slots.shape[1]), self.count)
        return ((block, totals[block.slots]) for block in self.blocks)


def without_certain(slots: np.ndarray) -> np.ndarray:
    """The same products, without the columns that hold only certain slots."""
    slots = slots[:, slots.any(axis=0)]
    if slots.shape[1] > 1:
        slots = np.sort(slots, axis=1)
    return slots[:, slots.any(axis=0)]


def log_products(logs: np.ndarray, slots: np.ndarray) -> np.ndarray:
    return logs[slots].sum(axis=1)


def slot_products(values: np.ndarray, logs: np.ndarray, slots: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        result = values[slots].prod(axis=1)
    # A partial product can leave the range of a float although the whole does not.
    if slots.shape[1] > 2 and len(doubtful := np.flatnonzero(~((result > 0) & (result < 2)))):
        result[doubtful] = np.exp(log_products(logs, slots[doubtful]))
    return result
