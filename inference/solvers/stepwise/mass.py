"""The joint values that hold mass at one moment."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from dbn_engine.internal import Node, Rows
from inference.compiler.structure import Structure


@dataclass(frozen=True)
class Mass:
    """Rows with the logarithms of their weights. A variable with one value on all of them, such as a clock, is
    kept among the `constants` and costs nothing. Rows may repeat unless `is_merged`.
    """

    columns: Mapping[Node, np.ndarray]
    constants: Mapping[Node, int]
    logs: np.ndarray
    is_merged: bool = False

    @staticmethod
    def unit(count: int = 1) -> Mass:
        return Mass({}, {}, np.full(count, -np.log(count)), count == 1)

    def __len__(self) -> int:
        return len(self.logs)

    @property
    def nodes(self) -> list[Node]:
        return [*self.columns, *self.constants]

    def rows(self, nodes: Iterable[Node], count: int | None = None) -> Rows:
        count = len(self) if count is None else count
        columns = {
            node: self.columns[node] if node in self.columns else np.broadcast_to(np.int32(self.constants[node]), count)
            for node in nodes
        }
        return Rows(columns, count)

    def take(self, index: np.ndarray, log_factors: np.ndarray | float = 0.0) -> Mass:
        columns = {node: column[index] for node, column in self.columns.items()}
        return Mass(columns, self.constants, self.logs[index] + log_factors)

    def with_value(self, node: Node, value: np.ndarray | int) -> Mass:
        if isinstance(value, np.ndarray):
            return replace(self, columns={**self.columns, node: value})
        return replace(self, constants={**self.constants, node: value})

    def keep(self, nodes: Iterable[Node]) -> Mass:
        kept = set(nodes)
        columns = {node: column for node, column in self.columns.items() if node in kept}
        constants = {node: code for node, code in self.constants.items() if node in kept}
        return Mass(columns, constants, self.logs, self.is_merged and len(columns) == len(self.columns))

    def as_previous(self) -> Mass:
        columns = {Node(node.name, 1): column for node, column in self.columns.items()}
        constants = {Node(node.name, 1): code for node, code in self.constants.items()}
        return replace(self, columns=columns, constants=constants)

    def with_constants_found(self) -> Mass:
        columns = {node: one for node, one in self.columns.items() if one[0] != one[-1] or one.min() != one.max()}
        fixed = {node: int(one[0]) for node, one in self.columns.items() if node not in columns}
        return replace(self, columns=columns, constants={**self.constants, **fixed})

    def normalised(self) -> tuple[Mass, float]:
        peak = self.logs.max()
        total = float(peak + np.log(np.exp(self.logs - peak).sum()))
        return replace(self, logs=self.logs - total), total

    def merged(self, structure: Structure) -> tuple[Mass, np.ndarray, np.ndarray]:
        """The distinct rows; the order that sorts these rows; and in that order, where each distinct one starts."""
        # With the slow variables first, a step leaves long sorted runs, which a stable sort merges quickly.
        nodes = sorted(self.columns, key=lambda node: (structure.size(node), node))
        keys = structure.keys(self.rows(nodes), nodes)
        order = np.argsort(keys, kind="stable")
        keys, logs = keys[order], self.logs[order]
        starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
        firsts = order[starts]
        columns = {node: column[firsts] for node, column in self.columns.items()}
        return Mass(columns, self.constants, _log_sums(logs, starts), True).with_constants_found(), order, starts


def _log_sums(logs: np.ndarray, starts: np.ndarray) -> np.ndarray:
    if len(starts) == len(logs):
        return logs
    groups = np.zeros(len(logs), dtype=np.intp)
    groups[starts[1:]] = 1
    np.cumsum(groups, out=groups)
    peaks = np.full(len(starts), logs.max())
    if peaks[0] - logs.min() > 700:  # Only then could a common scale underflow.
        peaks = np.maximum.reduceat(logs, starts)
    return peaks + np.log(np.bincount(groups, np.exp(logs - peaks[groups])))
