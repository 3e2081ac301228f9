"""What is done to the rows of one stage. Each operation goes by runs where the stage has them."""

import numpy as np

from inference.kernels.compile import inlined
from inference.kernels.lanes import Arithmetic, add_in_any_order, load, spread, store
from inference.kernels.layout import Chain, Matrices


@inlined
def fill(arithmetic: Arithmetic, rows: np.ndarray, value: float) -> None:
    for row in range(len(rows)):
        store(rows, row, spread(arithmetic, value))


@inlined
def push(arithmetic: Arithmetic, chain: Chain, stage: np.record, source: np.ndarray, target: np.ndarray) -> None:
    """Multiply by the stage's matrix, from its source rows to its target rows."""
    if stage["runs"] == stage["runs_end"]:
        _multiply(arithmetic, chain.forward, stage["row"], stage["size"], source, target)
        return
    fill(arithmetic, target[: stage["size"]], arithmetic.zero)
    first = stage["run_values"]
    for number in range(stage["runs"], stage["runs_end"]):
        run = chain.runs[number]
        values, behind, ahead = (
            chain.run_values[first : first + run["length"]],
            source[run["source"] :],
            target[run["target"] :],
        )
        first += run["length"]
        if run["is_shift"]:
            _shift(arithmetic, values, behind, ahead)
            continue
        hub = load(arithmetic, behind, 0)
        for row in range(np.uint64(len(values))):
            store(ahead, row, load(arithmetic, ahead, row) + spread(arithmetic, values[row]) * hub)


@inlined
def pull(arithmetic: Arithmetic, chain: Chain, stage: np.record, target: np.ndarray, source: np.ndarray) -> None:
    """Multiply by the stage's matrix, from its target rows back to its source rows."""
    if stage["runs"] == stage["runs_end"]:
        _multiply(arithmetic, chain.backward, stage["source_row"], stage["source_size"], target, source)
        return
    fill(arithmetic, source[: stage["source_size"]], arithmetic.zero)
    first = stage["run_values"]
    for number in range(stage["runs"], stage["runs_end"]):
        run = chain.runs[number]
        values, behind, ahead = (
            chain.run_values[first : first + run["length"]],
            source[run["source"] :],
            target[run["target"] :],
        )
        first += run["length"]
        if run["is_shift"]:
            _shift(arithmetic, values, ahead, behind)
            continue
        hub = load(arithmetic, behind, 0)
        for row in range(np.uint64(len(values))):
            hub = add_in_any_order(hub, spread(arithmetic, values[row]) * load(arithmetic, ahead, row))
        store(behind, 0, hub)


@inlined
def _shift(arithmetic: Arithmetic, values: np.ndarray, source: np.ndarray, target: np.ndarray) -> None:
    for row in range(np.uint64(len(values))):
        store(
            target, row, load(arithmetic, target, row) + spread(arithmetic, values[row]) * load(arithmetic, source, row)
        )


@inlined
def _multiply(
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
        for place in range(probe["runs"], probe["runs_end"]):
            run = chain.runs[place]
            weight = load(arithmetic, own, run["source"])
            for row in range(run["target"], run["target"] + run["length"]):
                store(rows, row, load(arithmetic, rows, row) * weight)
        for row in range(stage["size"] if probe["runs"] == probe["runs_end"] else 0):
            store(rows, row, load(arithmetic, rows, row) * load(arithmetic, own, groups[row]))


@inlined
def read(
    arithmetic: Arithmetic, chain: Chain, stage: np.record, alpha: np.ndarray, beta: np.ndarray, tally: np.ndarray
) -> None:
    for number in range(stage["reads"], stage["end"]):
        probe = chain.probes[number]
        groups, own = chain.groups[probe["groups"] :], tally[probe["column"] :]
        for place in range(probe["runs"], probe["runs_end"]):
            run = chain.runs[place]
            total = load(arithmetic, own, run["source"])
            for row in range(run["target"], run["target"] + run["length"]):
                total = add_in_any_order(total, load(arithmetic, alpha, row) * load(arithmetic, beta, row))
            store(own, run["source"], total)
        for row in range(stage["size"] if probe["runs"] == probe["runs_end"] else 0):
            share = load(arithmetic, alpha, row) * load(arithmetic, beta, row)
            store(own, groups[row], load(arithmetic, own, groups[row]) + share)


@inlined
def count(
    arithmetic: Arithmetic, chain: Chain, stage: np.record, alpha: np.ndarray, beta: np.ndarray, counts: np.ndarray
) -> None:
    """Add to each entry its posterior probability, less the factor of its own value."""
    starts = chain.forward.starts[stage["row"] :]
    for row in range(stage["size"]):
        ahead = load(arithmetic, beta, row)
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            behind = load(arithmetic, alpha, chain.forward.columns[entry])
            store(counts, entry, load(arithmetic, counts, entry) + behind * ahead)
