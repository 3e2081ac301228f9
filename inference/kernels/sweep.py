"""The forward-backward kernel."""

import numpy as np

from inference.kernels.compile import inlined, kernel, pasted
from inference.kernels.lanes import Arithmetic, add_in_any_order, least_positive, load, spread, store
from inference.kernels.layout import MISSING, Chain, Evidence, Output, Task, Units, Work
from inference.kernels.stage import fill
from inference.kernels.step import advance, emit, gather, recall, retreat, stages_of

LARGEST_LEAK = 1e170
"""In units of 1e-300, which is more than underflow can take from a row in one step."""

TOTAL, LEAST, LEAKED = range(3)


@kernel
def sweep(
    arithmetic: Arithmetic, chain: Chain, evidence: Evidence, units: Units, task: Task, work: Work, out: Output
) -> None:
    """Filter, and perhaps smooth, the units."""
    width = work.lanes.shape[1]
    for first in range(0, len(units.numbers), width):
        end = first + width
        block = Units(units.numbers[first:end], units.firsts[first:end], units.lengths[first:end])
        fill(arithmetic, work.weights, arithmetic.one)
        _forward(arithmetic, chain, evidence, block, task, work, out)
        if task.smooth:
            _backward(arithmetic, chain, evidence, block, task, work, out)


@pasted
def _forward(
    arithmetic: Arithmetic, chain: Chain, evidence: Evidence, units: Units, task: Task, work: Work, out: Output
) -> None:
    """Once a belief is small enough to underflow, a bound on the mass so lost is carried along with it."""
    fill(arithmetic, work.leak[1], arithmetic.zero)
    fill(arithmetic, work.lanes, arithmetic.zero)
    before, at_risk, slot, running = work.start, task.risk > 1.0, 0, len(units.numbers)
    for step in range(units.lengths[0]):
        low, high = stages_of(chain, step == 0 and not task.resume)
        firsts, after, inverse = units.firsts[:running], work.history[slot], work.inverses[slot]
        gather(arithmetic, evidence, firsts, step, work.weights)
        if at_risk:
            advance(arithmetic, chain, low, high, work.leak[1], work.leak[0], work)
        advance(arithmetic, chain, low, high, before, after, work)
        _normalise(arithmetic, after, inverse, work.lanes)
        if at_risk:
            _widen_leak(arithmetic, work.leak, inverse, work.lanes)
        at_risk |= (
            _record(arithmetic, units.numbers, firsts, inverse, work.lanes, out.scales[step:], out.trusted) < task.risk
        )
        if len(work.tally) and not task.smooth:
            fill(arithmetic, work.ahead, arithmetic.one)
            retreat(arithmetic, chain, low, high, task.smooth, before, after, inverse, work)
            emit(arithmetic, firsts, work.tally, out.reads[step:])
        for lane in range(running if len(out.kept) else 0):
            mark = out.marks[step:][firsts[lane]]
            for row in range(0 if mark == MISSING else len(after)):
                out.kept[mark, row] = after[row, lane]
        while running and units.lengths[running - 1] == step + 1:
            running -= 1
        before, slot = after, slot + 1 if slot + 1 < len(work.history) else 0


@inlined
def _normalise(arithmetic: Arithmetic, belief: np.ndarray, inverse: np.ndarray, lanes: np.ndarray) -> None:
    total, least = spread(arithmetic, arithmetic.zero), spread(arithmetic, arithmetic.one)
    for row in range(len(belief)):
        total = add_in_any_order(total, load(arithmetic, belief, row))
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
        total = add_in_any_order(total, value)
        store(widened, row, value)
    store(lanes, LEAKED, total)


@inlined
def _record(
    arithmetic: Arithmetic,
    numbers: np.ndarray,
    firsts: np.ndarray,
    inverse: np.ndarray,
    lanes: np.ndarray,
    scales: np.ndarray,
    trusted: np.ndarray,
) -> float:
    """Hand each unit its share of a step, and return the least positive belief that any of them has."""
    least = np.inf
    for lane in range(np.uint64(len(firsts))):
        scales[firsts[lane]] = lanes[TOTAL, lane]
        least = min(least, lanes[LEAST, lane])
        if inverse[0, lane] == arithmetic.zero or not lanes[LEAKED, lane] < LARGEST_LEAK:
            trusted[numbers[lane]] = False
    return least


@pasted
def _backward(
    arithmetic: Arithmetic, chain: Chain, evidence: Evidence, units: Units, task: Task, work: Work, out: Output
) -> None:
    """A lane holds zeros, and so counts for nothing, until the last step of its unit is reached."""
    fill(arithmetic, work.ahead, arithmetic.zero)
    running = 0
    for step in range(units.lengths[0] - 1, -1, -1):
        while running < len(units.numbers) and units.lengths[running] > step:
            for row in range(len(work.ahead) if out.trusted[units.numbers[running]] else 0):
                work.ahead[row, running] = arithmetic.one
            running += 1
        low, high = stages_of(chain, step == 0 and not task.resume)
        before = work.history[step - 1] if step else work.start
        gather(arithmetic, evidence, units.firsts[:running], step, work.weights)
        recall(arithmetic, chain, low, high, before, work)
        retreat(arithmetic, chain, low, high, task.smooth, before, work.history[step], work.inverses[step], work)
        emit(arithmetic, units.firsts[:running], work.tally, out.reads[step:])
