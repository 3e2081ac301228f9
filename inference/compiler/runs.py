"""Finds long runs of consecutive rows, which the kernels sweep without looking up an index for each.

A countdown is a few shifts and a few fans, and evidence on a slow variable weighs long stretches of rows alike.
"""

import numpy as np

from inference.kernels.layout import RUN

_LONG = 8
_MOST_ENTRIES_A_ROW = 4
"""In a denser stage, summing each row in a register is the faster way."""


def entry_runs(source: np.ndarray, target: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """A stage as shifts and fans, and its entries in their order. Both are empty if the runs would be short."""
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


def group_runs(groups: np.ndarray) -> np.ndarray:
    """A probe's groups as fans from a group to its rows; empty if the runs would be short."""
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
