"""Carries beliefs forwards under weights of their own, and takes out what arrives."""

import numpy as np

from inference.kernels.compile import allocating, inlined
from inference.kernels.layout import MISSING, Chain, Evidence

NEVER, ARRIVED = 1, 2


@allocating
def carry(
    chain: Chain,
    evidence: Evidence,
    first: np.ndarray,
    last: np.ndarray,
    fates: np.ndarray,
    negligible: float,
    beliefs: np.ndarray,
    arrivals: np.ndarray,
    never: np.ndarray,
) -> None:
    """Belief i takes its weights from the positions `first[i]` to `last[i]`, and then keeps those of the last.

    Only the rows that hold mass are visited. A belief rests once a negligible mass is left in it.
    """
    stages = chain.stages[chain.first_count :]
    size = stages["size"].max()
    sums, masses = np.zeros(size), np.empty(size)
    rows, reached = np.empty(size, np.uint32), np.empty(size + 1, np.uint32)
    for unit in range(len(beliefs)):
        count, left = 0, 0.0
        for row in range(beliefs.shape[1]):
            rows[count], masses[count] = row, beliefs[unit, row]
            count += beliefs[unit, row] > 0
            left += beliefs[unit, row]
        for step in range(arrivals.shape[1]):
            if left < negligible:
                break
            for stage in stages:
                count = _push(chain, stage, rows, masses, count, reached, sums)
                _weigh(chain, stage, evidence, min(first[unit] + step, last[unit]), rows, masses, count)
            count, left, arrivals[unit, step], lost = _sort_out(fates, rows, masses, count)
            never[unit] += lost
        beliefs[unit] = 0
        for place in range(count):
            beliefs[unit, rows[place]] = masses[place]


@inlined
def _push(
    chain: Chain,
    stage: np.record,
    rows: np.ndarray,
    masses: np.ndarray,
    count: int,
    reached: np.ndarray,
    sums: np.ndarray,
) -> int:
    """Replace the rows and their masses by those of the next stage. `sums` is all 0, before and after."""
    starts, targets, values = chain.backward
    found, source_row = np.uint64(0), np.uint64(stage["source_row"])
    for place in range(np.uint64(count)):
        source, mass = source_row + np.uint64(rows[place]), masses[place]
        for entry in range(np.uint64(starts[source]), np.uint64(starts[source + np.uint64(1)])):
            target, flow = targets[entry], mass * values[entry]
            reached[found] = target
            found += np.uint64((sums[target] == 0) & (flow > 0))
            sums[target] += flow
    for place in range(found):
        rows[place], masses[place] = reached[place], sums[reached[place]]
        sums[reached[place]] = 0
    return np.int64(found)  # type: ignore[return-value]


@inlined
def _weigh(
    chain: Chain, stage: np.record, evidence: Evidence, position: int, rows: np.ndarray, masses: np.ndarray, count: int
) -> None:
    for own in range(stage["weighs"], stage["reads"]):
        number, groups = np.uint64(chain.scopes[own]["number"]), np.uint64(chain.scopes[own]["groups"])
        code = evidence.codes[number, position]
        if code != MISSING:
            weights = np.uint64(evidence.firsts[number] + code * evidence.strides[number])
            for place in range(np.uint64(count)):
                group = chain.groups[groups + np.uint64(rows[place])]
                masses[place] *= evidence.tables[weights + np.uint64(group)]


@inlined
def _sort_out(fates: np.ndarray, rows: np.ndarray, masses: np.ndarray, count: int) -> tuple[int, float, float, float]:
    """Keep the rows whose fate is open. Gives their number and mass, what has arrived, and what never will."""
    kept, left, arrived, lost = 0, 0.0, 0.0, 0.0
    for place in range(np.uint64(count)):
        if fates[rows[place]] == ARRIVED:
            arrived += masses[place]
        elif fates[rows[place]] == NEVER:
            lost += masses[place]
        elif masses[place] > 0:
            rows[kept], masses[kept] = rows[place], masses[place]
            left += masses[place]
            kept += 1
    return kept, left, arrived, lost
