"""Finds long runs of consecutive rows, which the kernels sweep without looking up an index for each.

A countdown is a few shifts and a few fans, and evidence on a slow variable weighs long stretches of rows alike.
"""

import numpy as np

from dbn_engine.internal import unfold
from inference.kernels.layout import RUN

_LONG = 8
_MOST_ENTRIES_A_ROW = 4
"""In a denser stage, summing each row in a register is the faster way."""


def is_dense(source: np.ndarray, target: np.ndarray, sources: int, targets: int) -> bool:
    """Whether the entries are those of a full matrix, by target and then by source."""
    return len(source) == sources * targets and np.array_equal(target * sources + source, np.arange(len(source)))


def entry_runs(source: np.ndarray, target: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """A stage as shifts and then fans, and its entries in their order. Both are empty if the runs would be short."""
    none = np.empty(0, RUN), np.empty(0, np.int64)
    if not _LONG <= len(source) <= _MOST_ENTRIES_A_ROW * rows:
        return none
    shifted = np.lexsort((target, source - target))
    lengths = np.diff(_firsts(source[shifted], target[shifted], 1), append=len(source))
    is_long = np.repeat(lengths >= _LONG, lengths)
    fanned = shifted[~is_long]
    parts = {1: shifted[is_long], 0: fanned[np.lexsort((target[fanned], source[fanned]))]}
    runs = np.concatenate([_runs(source[entries], target[entries], stride) for stride, entries in parts.items()])
    return (runs, np.concatenate(list(parts.values()))) if len(runs) * _LONG <= len(source) else none


def mark_first_writers(runs: np.ndarray, end: str, rows: int) -> np.ndarray:
    """Mark the shifts that may overwrite their rows at the "source" or "target" end. Return the other rows, as runs."""
    shifts = np.flatnonzero(runs["is_shift"])
    owners, reached = unfold(runs[end][shifts], (runs[end] + runs["length"])[shifts])
    is_first = np.zeros(len(reached), dtype=bool)
    is_first[np.unique(reached, return_index=True)[1]] = True
    runs[f"sets_{end}s"][shifts] = sets = np.bincount(owners, ~is_first, len(shifts)) == 0
    others = np.setdiff1d(np.arange(rows if len(runs) else 0), reached[sets[owners]], assume_unique=True)
    return _runs(others, others, 1)


def group_runs(groups: np.ndarray) -> np.ndarray:
    """A scope's groups as one shift, or as fans from a group to its rows; empty if the runs would be short."""
    if len(shifts := _runs(groups, np.arange(len(groups)), 1)) == 1:
        return shifts
    runs = _runs(groups, np.arange(len(groups)), 0)
    return runs if len(runs) * _LONG <= len(groups) else runs[:0]


def _firsts(source: np.ndarray, target: np.ndarray, stride: int) -> np.ndarray:
    goes_on = (np.diff(source) == stride) & (np.diff(target) == 1)
    return np.flatnonzero(np.append(True, ~goes_on)[: len(source)])


def _runs(source: np.ndarray, target: np.ndarray, stride: int) -> np.ndarray:
    firsts = _firsts(source, target, stride)
    runs = np.zeros(len(firsts), RUN)
    runs["source"], runs["target"], runs["is_shift"] = source[firsts], target[firsts], stride
    runs["length"] = np.diff(firsts, append=len(source))
    return runs
