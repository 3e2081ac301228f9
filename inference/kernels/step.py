"""One step of the chain, forwards and backwards."""

from math import exp

import numpy as np
from numba import njit

from inference.kernels.lanes import Arithmetic, load, spread, store, where_possible
from inference.kernels.layout import MISSING, NO_TABLE, Chain, Evidence, Matrices, Work

# Nothing here allocates, and reference counts would cost more than a small step does.
kernel = njit(cache=True, nogil=True, error_model="numpy", _nrt=False)
inlined = njit(error_model="numpy", _nrt=False, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)
# For a large function with one caller, which would otherwise be optimised twice.
pasted = njit(inline="always")

NO_UNIT = -1


@inlined
def stages_of(chain: Chain, is_first: bool) -> tuple[int, int]:
    return (0, chain.first_count) if is_first else (chain.first_count, len(chain.stages))


@inlined
def position_of(evidence: Evidence, unit: int, step: int) -> int:
    """Where a unit's step lies in the flat arrays, or MISSING past its end."""
    if unit == NO_UNIT or evidence.starts[unit] + step >= evidence.starts[unit + 1]:
        return MISSING
    return evidence.starts[unit] + step


@inlined
def fill(arithmetic: Arithmetic, rows: np.ndarray, value: float) -> None:
    for row in range(len(rows)):
        store(rows, row, spread(arithmetic, value))


@inlined
def gather(arithmetic: Arithmetic, evidence: Evidence, units: np.ndarray, step: int, weights: np.ndarray) -> None:
    """Set the weight of every group of every evidence probe."""
    for lane in range(len(units)):
        position = position_of(evidence, units[lane], step)
        for probe in range(len(evidence.codes)):
            code = MISSING if position == MISSING else evidence.codes[probe, position]
            own = weights[evidence.columns[probe] : evidence.columns[probe + 1], lane]
            if code == MISSING or evidence.table_starts[probe] == NO_TABLE:
                for group in range(len(own)):
                    own[group] = arithmetic.one if code == MISSING or code == group else arithmetic.zero  # noqa: SIM109
            else:
                row = evidence.tables[evidence.table_starts[probe] + code * len(own) :]
                for group in range(len(own)):
                    own[group] = row[group]


@inlined
def multiply(
    arithmetic: Arithmetic, matrices: Matrices, first: int, size: int, source: np.ndarray, target: np.ndarray
) -> None:
    starts = matrices.starts[first:]
    for row in range(size):
        total = spread(arithmetic, arithmetic.zero)
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            total += spread(arithmetic, matrices.values[entry]) * load(arithmetic, source, matrices.columns[entry])
        store(target, row, total)


@inlined
def weigh(arithmetic: Arithmetic, chain: Chain, stage: np.record, weights: np.ndarray, rows: np.ndarray) -> None:
    for number in range(stage["weighs"], stage["reads"]):
        probe = chain.probes[number]
        groups, own = chain.groups[probe["groups"] :], weights[probe["column"] :]
        for row in range(stage["size"]):
            store(rows, row, load(arithmetic, rows, row) * load(arithmetic, own, groups[row]))


@inlined
def advance(
    arithmetic: Arithmetic,
    chain: Chain,
    low: int,
    high: int,
    before: np.ndarray,
    after: np.ndarray,
    work: Work,
) -> None:
    """Carry a belief through the stages from `low` to `high`. The rows on the way stay in `work.alpha`."""
    source = before
    for number in range(low, high):
        stage = chain.stages[number]
        target = after if number == high - 1 else work.alpha[stage["row"] :]
        multiply(arithmetic, chain.forward, stage["row"], stage["size"], source, target)
        weigh(arithmetic, chain, stage, work.weights, target)
        source = target


@inlined
def recall(arithmetic: Arithmetic, chain: Chain, low: int, high: int, before: np.ndarray, work: Work) -> None:
    """Work out again the rows inside a step, which the history does not keep."""
    if high - low > 1:
        advance(arithmetic, chain, low, high - 1, before, work.alpha[chain.stages[high - 2]["row"] :], work)


@inlined
def read(
    arithmetic: Arithmetic,
    chain: Chain,
    stage: np.record,
    alpha: np.ndarray,
    beta: np.ndarray,
    tally: np.ndarray,
) -> None:
    for number in range(stage["reads"], stage["end"]):
        probe = chain.probes[number]
        groups, own = chain.groups[probe["groups"] :], tally[probe["column"] :]
        run, total = groups[0], load(arithmetic, own, groups[0])
        for row in range(stage["size"]):
            if groups[row] != run:
                store(own, run, total)
                run, total = groups[row], load(arithmetic, own, groups[row])
            total += load(arithmetic, alpha, row) * load(arithmetic, beta, row)
        store(own, run, total)


@inlined
def count(
    arithmetic: Arithmetic,
    chain: Chain,
    stage: np.record,
    alpha: np.ndarray,
    beta: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Add to each entry its posterior probability, less the factor of its own value."""
    starts = chain.forward.starts[stage["row"] :]
    for row in range(stage["size"]):
        ahead = load(arithmetic, beta, row)
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            behind = load(arithmetic, alpha, chain.forward.columns[entry])
            store(counts, entry, load(arithmetic, counts, entry) + behind * ahead)


@inlined
def retreat(
    arithmetic: Arithmetic,
    chain: Chain,
    low: int,
    high: int,
    whole: bool,
    before: np.ndarray,
    after: np.ndarray,
    inverse: np.ndarray,
    work: Work,
) -> None:
    """Go back through a step from `work.ahead`, the likelihood of what follows it, and tally the reads.

    Going the `whole` way leaves the likelihood for the step before in `work.ahead`, and counts the entries.
    """
    fill(arithmetic, work.tally, arithmetic.zero)
    alpha, beta, factor = after, work.ahead, load(arithmetic, inverse, 0)
    unread = 0
    for number in range(low, high):
        unread += chain.stages[number]["end"] - chain.stages[number]["reads"]
    for number in range(high - 1, low - 1, -1):
        stage = chain.stages[number]
        read(arithmetic, chain, stage, alpha, beta, work.tally)
        unread -= stage["end"] - stage["reads"]
        if not (whole or unread):
            return
        weighted = work.beta[stage["row"] :]
        for row in range(stage["size"]):
            # An impossible row may explain the future so well that its likelihood overflows.
            store(
                weighted,
                row,
                where_possible(load(arithmetic, alpha, row), load(arithmetic, beta, row) * factor),
            )
        weigh(arithmetic, chain, stage, work.weights, weighted)
        alpha = before if number == low else work.alpha[chain.stages[number - 1]["row"] :]
        beta = work.ahead if number == low else work.beta[chain.stages[number - 1]["row"] :]
        if len(work.counts):
            count(arithmetic, chain, stage, alpha, weighted, work.counts)
        multiply(arithmetic, chain.backward, stage["source_row"], stage["source_size"], weighted, beta)
        factor = spread(arithmetic, arithmetic.one)


@inlined
def emit(
    arithmetic: Arithmetic,
    evidence: Evidence,
    units: np.ndarray,
    step: int,
    tally: np.ndarray,
    reads: np.ndarray,
) -> None:
    for lane in range(len(units)):
        position = position_of(evidence, units[lane], step)
        if position != MISSING:
            for column in range(len(tally)):
                reads[position, column] = tally[column, lane] if arithmetic.one else exp(tally[column, lane])
