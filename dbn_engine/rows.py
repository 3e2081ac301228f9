"""Sets of joint values, held as one column of codes for each variable."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Node(NamedTuple):
    """A variable in the current slice (lag 0) or the previous one (lag 1)."""

    name: str
    lag: int = 0

    def __str__(self) -> str:
        return self.name + ".prev" * self.lag


@dataclass(frozen=True)
class Rows:
    columns: dict[Node, np.ndarray]
    count: int

    def take(self, index: np.ndarray, nodes: Iterable[Node] | None = None) -> "Rows":
        kept = self.columns if nodes is None else nodes
        return Rows({node: self.columns[node][index] for node in kept}, len(index))


def row_keys(columns: Sequence[np.ndarray], sizes: Sequence[int], count: int) -> np.ndarray:
    """One key a row, sorting as the rows do: an integer where that fits, else a string of bytes."""
    words, span = [np.zeros(count, dtype=np.int64)], 1
    for column, size in zip(columns, sizes, strict=True):
        if span * size >= 2**63:
            words.append(np.zeros(count, dtype=np.int64))
            span = 1
        words[-1] *= size
        words[-1] += column
        span *= size
    if len(words) == 1:
        return words[0]
    return np.stack(words, axis=1).astype(">i8").view(f"V{8 * len(words)}").ravel()


def distinct(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A row for each distinct key, in key order, and each row's place among those."""
    _, first, place = np.unique(keys, return_index=True, return_inverse=True)
    return first, place


def find(sorted_keys: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """The place of each key among the sorted ones, or -1."""
    place = np.minimum(np.searchsorted(sorted_keys, keys), len(sorted_keys) - 1)
    return np.where(sorted_keys[place] == keys, place, -1)


def matches(mine: np.ndarray, theirs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For a join: the order that sorts their keys, and in it the range [start, stop) equal to each of mine."""
    order = np.argsort(theirs, kind="stable")
    start, stop = (np.searchsorted(theirs[order], mine, side=side) for side in ("left", "right"))
    return order, start, stop


def unfold(start: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every integer in each range [start, stop): which range it is in, and the integer."""
    lengths = stop - start
    owner = np.repeat(np.arange(len(start)), lengths)
    return owner, np.arange(len(owner)) + (stop - np.cumsum(lengths))[owner]
