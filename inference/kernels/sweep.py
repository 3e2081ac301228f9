"""The forward-backward kernel."""

import numpy as np

from inference.kernels.lanes import Arithmetic, least_positive, load, spread, store
from inference.kernels.layout import MISSING, Chain, Evidence, Output, Task, Work
from inference.kernels.step import (
    advance,
    emit,
    fill,
    gather,
    inlined,
    kernel,
    pasted,
    position_of,
    recall,
    retreat,
    stages_of,
)

LARGEST_LEAK = 1e170
"""In units of 1e-300, which is more than underflow can take from a row in one step."""

TOTAL, LEAST, LEAKED = range(3)


@kernel
def sweep(
    arithmetic: Arithmetic,
    chain: Chain,
    evidence: Evidence,
    blocks: np.ndarray,
    task: Task,
    work: Work,
    out: Output,
) -> None:
    """Filter, and perhaps smooth, each block of units. A block's longest unit comes first."""
    for block in range(len(blocks)):
        units = blocks[block]
        steps = evidence.starts[units[0] + 1] - evidence.starts[units[0]]
        _forward(arithmetic, chain, evidence, units, steps, task, work, out)
        if task.smooth:
            _backward(arithmetic, chain, evidence, units, steps, task, work, out)


@pasted
def _forward(
    arithmetic: Arithmetic,
    chain: Chain,
    evidence: Evidence,
    units: np.ndarray,
    steps: int,
    task: Task,
    work: Work,
    out: Output,
) -> None:
    """Once a belief is small enough to underflow, a bound on the mass so lost is carried along with it."""
    fill(arithmetic, work.leak[1], arithmetic.zero)
    fill(arithmetic, work.lanes, arithmetic.zero)
    before, at_risk, slot = work.start, task.risk > 1.0, 0
    for step in range(steps):
        low, high = stages_of(chain, step == 0 and not task.resume)
        after, inverse = work.history[slot], work.inverses[slot]
        gather(arithmetic, evidence, units, step, work.weights)
        if at_risk:
            advance(arithmetic, chain, low, high, work.leak[1], work.leak[0], work)
        advance(arithmetic, chain, low, high, before, after, work)
        _normalise(arithmetic, after, inverse, work.lanes)
        if at_risk:
            _widen_leak(arithmetic, work.leak, inverse, work.lanes)
        at_risk |= _record(arithmetic, evidence, units, step, after, inverse, work.lanes, out) < task.risk
        if len(work.tally) and not task.smooth:
            fill(arithmetic, work.ahead, arithmetic.one)
            retreat(arithmetic, chain, low, high, task.smooth, before, after, inverse, work)
            emit(arithmetic, evidence, units, step, work.tally, out.reads)
        before, slot = after, slot + 1 if slot + 1 < len(work.history) else 0


@inlined
def _normalise(arithmetic: Arithmetic, belief: np.ndarray, inverse: np.ndarray, lanes: np.ndarray) -> None:
    total, least = spread(arithmetic, arithmetic.zero), spread(arithmetic, arithmetic.one)
    for row in range(len(belief)):
        total += load(arithmetic, belief, row)
    factor = least / total
    for row in range(len(belief)):
        value = load(arithmetic, belief, row) * factor
        least = least_positive(least, value)
        store(belief, row, value)
    store(inverse, 0, factor)
    store(lanes, TOTAL, total)
    store(lanes, LEAST, least)


@inlined
def _widen_leak(arithmetic: Arithmetic, leak: np.ndarray, inverse: np.ndarray, lanes: np.ndarray) -> None:
    carried, widened = leak[0], leak[1]
    total, factor = spread(arithmetic, arithmetic.zero), load(arithmetic, inverse, 0)
    for row in range(len(carried)):
        value = (load(arithmetic, carried, row) + spread(arithmetic, arithmetic.one)) * factor
        total += value
        store(widened, row, value)
    store(lanes, LEAKED, total)


@inlined
def _record(
    arithmetic: Arithmetic,
    evidence: Evidence,
    units: np.ndarray,
    step: int,
    belief: np.ndarray,
    inverse: np.ndarray,
    lanes: np.ndarray,
    out: Output,
) -> float:
    """Hand each unit its share of a step, and return the least positive belief that any of them has."""
    least = np.inf
    for lane in range(len(units)):
        unit = units[lane]
        position = position_of(evidence, unit, step)
        if position == MISSING:
            break
        out.scales[position] = lanes[TOTAL, lane]
        least = min(least, lanes[LEAST, lane])
        if inverse[0, lane] == arithmetic.zero or not lanes[LEAKED, lane] < LARGEST_LEAK:
            out.trusted[unit] = False
        if position + 1 == evidence.starts[unit + 1]:
            for row in range(out.final.shape[1]):
                out.final[unit, row] = belief[row, lane]
    return least


@pasted
def _backward(
    arithmetic: Arithmetic,
    chain: Chain,
    evidence: Evidence,
    units: np.ndarray,
    steps: int,
    task: Task,
    work: Work,
    out: Output,
) -> None:
    """A lane holds zeros, and so counts for nothing, until the last step of its unit is reached."""
    fill(arithmetic, work.ahead, arithmetic.zero)
    joined = 0
    for step in range(steps - 1, -1, -1):
        while joined < len(units) and position_of(evidence, units[joined], step) != MISSING:
            for row in range(len(work.ahead) if out.trusted[units[joined]] else 0):
                work.ahead[row, joined] = arithmetic.one
            joined += 1
        low, high = stages_of(chain, step == 0 and not task.resume)
        before = work.history[step - 1] if step else work.start
        gather(arithmetic, evidence, units, step, work.weights)
        recall(arithmetic, chain, low, high, before, work)
        retreat(arithmetic, chain, low, high, task.smooth, before, work.history[step], work.inverses[step], work)
        emit(arithmetic, evidence, units, step, work.tally, out.reads)
