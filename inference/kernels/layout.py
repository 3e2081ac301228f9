"""The flat data that the kernels read and write."""

from typing import NamedTuple

import numpy as np

STAGE = np.dtype(
    [
        ("size", np.int64),  # Its number of target rows,
        ("row", np.int64),  # and the first of them among the rows of all stages.
        ("source_size", np.int64),
        ("source_row", np.int64),
        ("runs", np.int64),  # Its entries as runs, if it has any, lie from here
        ("runs_end", np.int64),  # to here,
        ("run_values", np.int64),  # and their values from here on.
        ("weighs", np.int64),  # Its evidence probes run from here
        ("reads", np.int64),  # to here, and its reading probes from there
        ("end", np.int64),  # to here.
    ]
)
PROBE = np.dtype(
    [
        ("groups", np.int64),  # Where the groups of its stage's rows start in `Chain.groups`.
        ("column", np.int64),  # Its first column among all weights, or among all reads.
        ("number", np.int64),
        ("runs", np.int64),
        ("runs_end", np.int64),
    ]
)
# Consecutive target rows, fed by consecutive source rows (a shift) or all by one (a fan).
RUN = np.dtype([("source", np.int64), ("target", np.int64), ("length", np.int64), ("is_shift", np.int64)])
MISSING = -1
NO_TABLE = -1


class Matrices(NamedTuple):
    """The stages' CSR matrices, one below the other."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class Chain(NamedTuple):
    stages: np.ndarray
    first_count: int
    """How many of the stages make step 0. The rest make every later step."""
    forward: Matrices
    backward: Matrices
    probes: np.ndarray
    groups: np.ndarray
    runs: np.ndarray
    run_values: np.ndarray


class Evidence(NamedTuple):
    """At each position, probe p has row `codes[p, position]` of its table as the weights of its groups.

    A probe with NO_TABLE rules out every group but the one with that code.
    """

    codes: np.ndarray
    tables: np.ndarray
    table_starts: np.ndarray
    columns: np.ndarray


class Units(NamedTuple):
    """The units to work on, longest first. As many as there are lanes go through together."""

    numbers: np.ndarray
    firsts: np.ndarray
    """The first position of each, unsigned."""
    lengths: np.ndarray

    @staticmethod
    def of(starts: np.ndarray, numbers: np.ndarray) -> "Units":
        return Units(np.array(numbers), starts[numbers].astype(np.uint64), starts[numbers + 1] - starts[numbers])


class Task(NamedTuple):
    smooth: bool
    resume: bool
    """Whether the first position is a later step, which follows on `Work.start`."""
    risk: float
    """A belief below this may underflow in the next step."""


class Work(NamedTuple):
    """Scratch arrays. The last axis of each has one lane for each unit in hand."""

    start: np.ndarray
    history: np.ndarray
    inverses: np.ndarray
    alpha: np.ndarray
    beta: np.ndarray
    ahead: np.ndarray
    leak: np.ndarray
    weights: np.ndarray
    tally: np.ndarray
    counts: np.ndarray
    lanes: np.ndarray


class Output(NamedTuple):
    scales: np.ndarray
    """For each position, the probability of its evidence given all before."""
    reads: np.ndarray
    marks: np.ndarray
    """For each position, the row of `kept` that takes its belief, or MISSING."""
    kept: np.ndarray
    trusted: np.ndarray
