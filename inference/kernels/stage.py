"""What is done to the rows of one stage: as a dense block, by runs, or else entry by entry."""

import numpy as np

from inference.kernels.compile import inlined
from inference.kernels.lanes import Arithmetic, Lanes, load, spread, store
from inference.kernels.layout import Chain, Matrices
from inference.kernels.strips import factors, put, strip_rows, sum_of, take, widen


@inlined
def fill(arithmetic: Arithmetic, rows: np.ndarray, size: int, value: float) -> None:
    for row in range(0, size, strip_rows(arithmetic)):
        put(rows, row, size - row, widen(spread(arithmetic, value)))


@inlined
def push(arithmetic: Arithmetic, chain: Chain, stage: np.record, source: np.ndarray, target: np.ndarray) -> None:
    """Multiply by the stage's matrix, from its source rows to its target rows."""
    if stage["is_dense"]:
        _dense(arithmetic, chain.backward.values, stage["entry"], stage["source_size"], stage["size"], source, target)
    elif stage["runs"] == stage["runs_end"]:
        _sparse(arithmetic, chain.forward, stage["row"], stage["size"], source, target)
    else:
        _clear(arithmetic, chain, stage["runs_end"], stage["targets_end"], target)
        for number in range(np.uint64(stage["runs"]), np.uint64(stage["runs_end"])):
            run = chain.runs[number]
            if run["is_shift"]:
                _shift(
                    arithmetic, chain.run_values, run, run["sets_targets"], source, run["source"], target, run["target"]
                )
            else:
                _fan_out(arithmetic, chain.run_values, run, load(arithmetic, source, run["source"]), target)


@inlined
def pull(arithmetic: Arithmetic, chain: Chain, stage: np.record, target: np.ndarray, source: np.ndarray) -> None:
    """Multiply by the stage's matrix, from its target rows back to its source rows."""
    if stage["is_dense"]:
        _dense(arithmetic, chain.forward.values, stage["entry"], stage["size"], stage["source_size"], target, source)
    elif stage["runs"] == stage["runs_end"]:
        _sparse(arithmetic, chain.backward, stage["source_row"], stage["source_size"], target, source)
    else:
        _clear(arithmetic, chain, stage["targets_end"], stage["sources_end"], source)
        for number in range(np.uint64(stage["runs"]), np.uint64(stage["runs_end"])):
            run = chain.runs[number]
            if run["is_shift"]:
                _shift(
                    arithmetic, chain.run_values, run, run["sets_sources"], target, run["target"], source, run["source"]
                )
            else:
                add(arithmetic, source, run["source"], _fan_in(arithmetic, chain.run_values, run, target))


@inlined
def _clear(arithmetic: Arithmetic, chain: Chain, first: int, end: int, rows: np.ndarray) -> None:
    for number in range(np.uint64(first), np.uint64(end)):
        run = chain.runs[number]
        for row in range(run["target"], run["target"] + run["length"]):
            store(rows, row, spread(arithmetic, arithmetic.zero))


@inlined
def add(arithmetic: Arithmetic, rows: np.ndarray, row: int, term: Lanes) -> None:
    store(rows, row, load(arithmetic, rows, row) + term)


@inlined
def _shift(
    arithmetic: Arithmetic,
    values: np.ndarray,
    run: np.record,
    sets: int,
    given: np.ndarray,
    start: int,
    out: np.ndarray,
    to: int,
) -> None:
    first, length = run["values"], run["length"]
    for row in range(0, length, strip_rows(arithmetic)):
        left = length - row
        moved = factors(arithmetic, values, first + row, left) * take(arithmetic, given, start + row, left)
        put(out, to + row, left, moved if sets else take(arithmetic, out, to + row, left) + moved)


@inlined
def _fan_out(arithmetic: Arithmetic, values: np.ndarray, run: np.record, hub: Lanes, target: np.ndarray) -> None:
    first, to, length = run["values"], run["target"], run["length"]
    for row in range(0, length, strip_rows(arithmetic)):
        left = length - row
        moved = factors(arithmetic, values, first + row, left) * widen(hub)
        put(target, to + row, left, take(arithmetic, target, to + row, left) + moved)


@inlined
def _fan_in(arithmetic: Arithmetic, values: np.ndarray, run: np.record, target: np.ndarray) -> Lanes:
    total = widen(spread(arithmetic, arithmetic.zero))
    for row in range(0, run["length"], strip_rows(arithmetic)):
        left = run["length"] - row
        own = factors(arithmetic, values, run["values"] + row, left)
        total += own * take(arithmetic, target, run["target"] + row, left)
    return sum_of(total)


@inlined
def _dense(
    arithmetic: Arithmetic, values: np.ndarray, first: int, count: int, size: int, given: np.ndarray, out: np.ndarray
) -> None:
    """`values` has `size` entries for each of `count` given rows. Four sums at once keep the multipliers busy."""
    rows, none = strip_rows(arithmetic), widen(spread(arithmetic, arithmetic.zero))
    fours = size - size % (4 * rows)
    for row in range(0, fours, 4 * rows):
        a = b = c = d = none
        for number in range(count):
            mass, entry = widen(load(arithmetic, given, number)), first + number * size + row
            a += factors(arithmetic, values, entry, rows) * mass
            b += factors(arithmetic, values, entry + rows, rows) * mass
            c += factors(arithmetic, values, entry + 2 * rows, rows) * mass
            d += factors(arithmetic, values, entry + 3 * rows, rows) * mass
        put(out, row, rows, a)
        put(out, row + rows, rows, b)
        put(out, row + 2 * rows, rows, c)
        put(out, row + 3 * rows, rows, d)
    for row in range(fours, size, rows):
        total = none
        for number in range(count):
            mass = widen(load(arithmetic, given, number))
            total += factors(arithmetic, values, first + number * size + row, size - row) * mass
        put(out, row, size - row, total)


@inlined
def _sparse(
    arithmetic: Arithmetic, matrices: Matrices, first: int, size: int, given: np.ndarray, out: np.ndarray
) -> None:
    starts = matrices.starts[first:]
    for row in range(size):
        total = spread(arithmetic, arithmetic.zero)
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            total += spread(arithmetic, matrices.values[entry]) * load(arithmetic, given, matrices.columns[entry])
        store(out, row, total)


@inlined
def count(
    arithmetic: Arithmetic, chain: Chain, stage: np.record, alpha: np.ndarray, beta: np.ndarray, counts: np.ndarray
) -> None:
    """Add to each entry its posterior probability, less the factor of its own value."""
    starts = chain.forward.starts[stage["row"] :]
    for row in range(stage["size"]):
        ahead = load(arithmetic, beta, row)
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            add(arithmetic, counts, entry, load(arithmetic, alpha, chain.forward.columns[entry]) * ahead)
