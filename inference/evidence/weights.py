"""Chooses the probe for each observed variable, and gives its groups their weights."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from dbn_engine.memory import require_memory
from dbn_engine.rows import Node
from inference.compiler.probes import Component, Emission, Grouping, Named, Value
from inference.compiler.program import Filled
from inference.compiler.slots import log_products
from inference.compiler.structure import Phase, Structure
from inference.evidence.fleet import Fleet
from inference.evidence.normals import Normals
from inference.evidence.readings import Readings
from inference.kernels.layout import MISSING, NO_TABLE, Evidence

_LARGEST_EMISSION = 10**6


def evidence_probes(
    structure: Structure, readings: Mapping[str, Readings], in_chain: Collection[str] = ()
) -> tuple[Named, ...]:
    """A leaf stays out of the chain, unless it is wanted there, is seen softly, or has a very large table."""

    def probe(name: str) -> Named:
        if name in structure.continuous:
            return Component(name)
        if name not in structure.leaves or name in in_chain or readings[name].soft is not None:
            return Value(name)
        cells = prod(map(structure.size, (Node(name), *structure.parents(name, Phase.LATER))))
        return Emission(name) if cells <= _LARGEST_EMISSION else Value(name)

    return tuple(map(probe, readings))


@dataclass(frozen=True)
class Weights:
    """At a position with code c, the groups weigh `exp(table[c])`; with no table, only group c is possible."""

    codes: np.ndarray
    table: np.ndarray | None = None


def weights_of(
    filled: Filled, probe: Named, grouping: Grouping, readings: Readings, label_count: int, memory: int
) -> Weights:
    if isinstance(probe, Emission):
        outcomes, table = grouping.meaning, np.full((label_count, grouping.size), -np.inf)
        table[outcomes.codes, outcomes.source] = log_products(filled.slot_logs, outcomes.slots)
        return Weights(readings.values, table)
    if isinstance(probe, Component):
        count = len(readings.values)
        require_memory(
            32 * count * grouping.size,
            memory,
            f"weighing {count:,} readings of {probe.name!r}",
            "give fewer units at once",
        )
        normals = Normals.of(probe.name, grouping.meaning, filled.overrides)
        return Weights(np.arange(count, dtype=np.int32), normals.log_densities(readings.values))
    with np.errstate(divide="ignore"):
        return Weights(readings.values, None if readings.soft is None else np.log(readings.soft))


class Weighted:
    """A fleet's evidence on one program, with no weight above 1. `shifts` has what each unit lost by that."""

    def __init__(self, structure: Structure, filled: Filled, fleet: Fleet, memory: int) -> None:
        program, size = filled.program, fleet.timeline.size
        self.names = [probe.name for probe in program.request.evidence]
        self.starts, self.log_rarest = fleet.timeline.starts[:-1], 0.0
        self.shifts = np.zeros(len(self.starts))
        codes = np.empty((len(self.names), size), dtype=np.int32)
        tables: list[np.ndarray | None] = []
        for row, probe, grouping in zip(codes, program.request.evidence, program.evidence, strict=True):
            labels = structure.size(Node(probe.name)) if probe.name in structure.discrete else 0
            weights = weights_of(filled, probe, grouping, fleet.readings[probe.name], labels, memory)
            row[:] = weights.codes
            tables.append(
                None
                if weights.table is None
                else self._shift(weights.codes, weights.table, isinstance(probe, Emission))
            )
        self.logarithmic = Evidence(codes, *_flatten(tables), program.weight_columns)

    def _shift(self, codes: np.ndarray, table: np.ndarray, are_chances: bool) -> np.ndarray:
        if not are_chances:
            peaks = table.max(axis=1)
            peaks[np.isinf(peaks)] = 0.0
            table = table - peaks[:, None]
            self.shifts += np.add.reduceat(np.append(peaks, 0.0)[codes], self.starts)  # MISSING picks the 0.
        self.log_rarest += table.min(where=np.isfinite(table), initial=0.0)
        return table

    @property
    def scaled(self) -> Evidence:
        return self.logarithmic._replace(tables=np.exp(self.logarithmic.tables))

    def up_to(self, first: int, last: int, probes: int) -> Evidence:
        """One unit's evidence from position `first` to `last`, with only so many probes heard at the last."""
        codes = self.logarithmic.codes[:, first : last + 1].copy()
        codes[probes:, -1] = MISSING
        return self.logarithmic._replace(codes=codes)


def _flatten(tables: Sequence[np.ndarray | None]) -> tuple[np.ndarray, np.ndarray]:
    flat = [np.empty(0) if table is None else table.ravel() for table in tables]
    starts = np.cumsum([0, *map(len, flat)])[:-1]
    starts[[table is None for table in tables]] = NO_TABLE
    return np.concatenate([np.empty(0), *flat]), starts
