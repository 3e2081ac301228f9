"""Chooses the probe for each observed variable, and gives its groups their weights."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import prod

import numpy as np

from dbn_engine.memory import require_memory
from dbn_engine.rows import Node
from inference.compiler.chain import group_by
from inference.compiler.probes import Blend, Component, Emission, Grouping, Named, Value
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
    if isinstance(probe, Component | Blend):
        count, work = len(readings.values), f"weighing {len(readings.values):,} readings of {probe.name!r}"
        require_memory(32 * count * grouping.size, memory, work, "give fewer units at once")
        outcomes, choices = grouping.meaning if isinstance(probe, Blend) else (None, grouping.meaning)
        table = Normals.of(probe.name, choices, filled.overrides).log_densities(readings)
        if outcomes is not None:
            order, starts = group_by(outcomes.source, grouping.size)
            terms = table[:, outcomes.codes[order]] + log_products(filled.slot_logs, outcomes.slots)[order]
            table = np.logaddexp.reduceat(terms, starts[:-1], axis=1)
        return Weights(np.arange(count, dtype=np.int32), table)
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
        least = table.min(initial=0.0)
        self.log_rarest += least if least > -np.inf else table.min(where=np.isfinite(table), initial=0.0)
        return table

    @property
    def scaled(self) -> Evidence:
        return self.logarithmic._replace(tables=np.exp(self.logarithmic.tables))

    def dense(self, positions: slice) -> np.ndarray:
        """The log-weight of every group of every probe, at each of some positions."""
        codes, tables, starts, columns = self.logarithmic
        weights = np.zeros((positions.stop - positions.start, columns[-1]))
        for own, start, (low, high) in zip(codes[:, positions], starts, pairwise(columns), strict=True):
            seen, groups = own != MISSING, np.arange(high - low)
            if start == NO_TABLE:
                weights[seen, low:high] = np.where(own[seen, None] == groups, 0.0, -np.inf)
            else:
                weights[seen, low:high] = tables[start + own[seen, None].astype(np.int64) * len(groups) + groups]
        return weights

    def up_to(self, first: int, last: int, probes: int) -> Evidence:
        """One unit's evidence from position `first` to `last`, with only so many probes heard at the last."""
        codes = self.logarithmic.codes[:, first : last + 1].copy()
        codes[probes:, -1] = MISSING
        return self.logarithmic._replace(codes=codes)


def _flatten(tables: Sequence[np.ndarray | None]) -> tuple[np.ndarray, np.ndarray]:
    bounds = np.cumsum([0, *(0 if table is None else table.size for table in tables)])
    flat = np.empty(bounds[-1])
    for table, (low, high) in zip(tables, pairwise(bounds), strict=True):
        if table is not None:
            flat[low:high].reshape(table.shape)[:] = table
    return flat, np.where([table is None for table in tables], NO_TABLE, bounds[:-1])
