"""Runs a compiled program over a fleet: in scaled arithmetic where that is provably right, else in logarithms."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from math import exp, isqrt, log
from typing import NamedTuple

import numpy as np

from dbn_engine.internal import require_memory
from inference.compiler.program import Filled
from inference.context import Context
from inference.evidence.fleet import Fleet
from inference.kernels.forward_backward import sweep
from inference.kernels.lanes import WIDTH, Arithmetic, Logarithmic, Scaled, Wide, width_of
from inference.kernels.layout import MISSING, Chain, Evidence, Output, Task, Units, Work
from inference.kernels.small import sweep_small
from inference.kernels.threads import LONG_WORK, in_threads, interruptibly
from inference.kernels.workspace import allocate, bytes_per_lane, work_shapes
from inference.weights import Weighted

_LOG_SAFE_PROBABILITY = log(1e-290)
_FEWEST_WIDE_UNITS = 4
_SHARES = 8
_WORK_PER_SHARE = 2 * 10**6
_LARGEST_HISTORY = 40 * 10**6
"""In bytes. One beyond the caches costs more to fetch than to work out again from checkpoints."""


Starts = Mapping[tuple[str, ...], np.ndarray]
"""For each part's interface, the log-probability of each of its states."""


@dataclass(frozen=True)
class Wanted:
    smooth: bool = False
    counts: bool = False
    kept: np.ndarray | None = None
    """Distinct positions whose filtered belief is wanted."""
    in_logarithms: bool = False
    """For a kept belief that later evidence will build on: what has underflowed might yet matter."""


@dataclass(frozen=True)
class Solved:
    log_likelihoods: np.ndarray
    reads: list[np.ndarray]
    """For each query scope, the probability of each group at each position."""
    counts: np.ndarray
    """The expected number of uses of each entry."""
    log_kept: np.ndarray
    """For each kept position, the log-probability of each interface state."""


class Pass(NamedTuple):
    arithmetic: Arithmetic
    chain: Chain
    evidence: Evidence
    task: Task
    shapes: Work
    out: Output

    def run(self, units: Units, start: np.ndarray | None) -> np.ndarray:
        """Write these units' outputs, and return their counts."""
        work = allocate(self.arithmetic, self.shapes, start)
        sweep(self.arithmetic, self.chain, self.evidence, units, self.task, work, self.out)
        return work.counts.sum(axis=1)


class Passes:
    """One program and one fleet. With `starts`, every unit goes on from a given distribution of the interface."""

    def __init__(self, context: Context, filled: Filled, fleet: Fleet, starts: Starts | None = None) -> None:
        self.filled, self.program, self.timeline = filled, filled.program, fleet.timeline
        self.resources = context.resources
        self.log_start = None if starts is None else starts.get(filled.program.interface, np.zeros(1))
        self.worths = np.empty(0) if fleet.weights is None else fleet.weights
        self.weighted = Weighted(context.structure, filled, fleet, context.resources.memory)

    def solve(self, wanted: Wanted) -> Solved:
        out, counts = self.outputs(wanted), np.zeros(len(self.program.entry_slots) * wanted.counts)
        if self.log_start is None and not wanted.in_logarithms:
            counts += self._scaled_pass(wanted, out)
            with np.errstate(divide="ignore"):
                np.log(out.scales, out=out.scales)
                np.log(out.kept, out=out.kept)
        else:
            out.trusted[:] = False
        if not out.trusted.all():
            counts += self._logarithmic_pass(np.flatnonzero(~out.trusted), wanted, out)
        reads = [out.reads[:, low:high] for low, high in pairwise(self.program.read_columns.tolist())]
        return Solved(self.log_likelihoods(out), reads, counts, out.kept)

    def outputs(self, wanted: Wanted, with_marginals: bool = True) -> Output:
        size, reads = self.timeline.size, int(self.program.read_columns[-1]) * with_marginals
        kept, states = np.empty(0, int) if wanted.kept is None else wanted.kept, self.program.states.count
        self._output_bytes = 8 * (size * (reads + 2) + len(kept) * states)
        self._require(0)
        marks = np.full(size if len(kept) else 0, MISSING, dtype=np.int32)
        marks[kept] = np.arange(len(kept))
        trusted = np.ones(len(self.timeline.lengths), bool)
        return Output(np.zeros(size), np.empty((size, reads)), marks, np.zeros((len(kept), states)), trusted)

    def shapes(self, wanted: Wanted, out: Output, width: int = 1, whole_history: bool = False) -> Work:
        """Of the scratch arrays; or a refusal if those of one lane would not fit beside the outputs."""
        steps, states = int(self.timeline.lengths.max()) if wanted.smooth else 1, self.program.states.count
        stretch = steps if whole_history or 8 * steps * (states + 1) * width <= self._room else isqrt(steps) + 1
        weights, reads = int(self.program.weight_columns[-1]), out.reads.shape[1]
        shapes = work_shapes(self.filled.scaled, weights, reads, wanted.counts, steps, stretch)
        self._require(bytes_per_lane(shapes))
        return shapes

    def _require(self, scratch: int) -> None:
        work = f"following {self.program.states.count:,} states over {self.timeline.size:,} steps"
        advice = "name fewer targets, give fewer units or steps at once"
        require_memory(self._output_bytes + scratch, self.resources.memory, work, advice)

    def log_likelihoods(self, out: Output) -> np.ndarray:
        return np.add.reduceat(out.scales, self.timeline.starts[:-1]) + self.weighted.shifts

    def task(self, smooth: bool, risk: float = -np.inf) -> Task:
        return Task(smooth, self.log_start is not None, risk, np.zeros(1, bool), self.worths)

    def _scaled_pass(self, wanted: Wanted, out: Output) -> np.ndarray | float:
        log_risk = _LOG_SAFE_PROBABILITY - self.filled.log_rarest_path - self.weighted.log_rarest
        chain, evidence = self.filled.scaled, self.weighted.scaled
        task = self.task(wanted.smooth, exp(min(log_risk, 1.0)))
        if self._small_pass(wanted, evidence, task, out):
            return 0.0
        arithmetic, shapes = self._scaled_arithmetic(wanted, out)
        units = np.argsort(-self.timeline.lengths, kind="stable")
        counts = self._share(Pass(arithmetic, chain, evidence, task, shapes, out), units)
        return sum(counts) * chain.forward.values[: shapes.counts[0]]

    def _small_pass(self, wanted: Wanted, evidence: Evidence, task: Task, out: Output) -> bool:
        """Whether the kernel for few states suited the work, and finished it."""
        lengths, states = self.timeline.lengths, self.program.states.count
        if len(lengths) >= _FEWEST_WIDE_UNITS or wanted.counts or len(out.kept) or task.risk > 1:
            return False
        steps = int(lengths.max()) * wanted.smooth
        if 8 * steps * states > self._room or (chain := self.filled.small) is None:
            return False
        history, work = np.empty((steps, states)), self.timeline.size * self.program.work_per_step
        return interruptibly(work, sweep_small, Scaled(), chain, evidence, self.timeline.starts, task, history, out)

    @property
    def _room(self) -> int:
        """The most bytes of history that are kept whole."""
        return min((self.resources.memory - self._output_bytes) // 2, _LARGEST_HISTORY)

    def _scaled_arithmetic(self, wanted: Wanted, out: Output) -> tuple[Arithmetic, Work]:
        """Vectors go across units, unless there are few, or long runs let them go along one unit's rows."""
        if len(self.timeline.lengths) >= _FEWEST_WIDE_UNITS and (wanted.counts or not self.program.has_long_runs):
            shapes = self.shapes(wanted, out, WIDTH)
            if self._lanes_that_fit(shapes) >= WIDTH:
                return Wide(), shapes
        return Scaled(), self.shapes(wanted, out)

    def _lanes_that_fit(self, shapes: Work) -> int:
        return (self.resources.memory - self._output_bytes) // bytes_per_lane(shapes)

    def _logarithmic_pass(self, units: np.ndarray, wanted: Wanted, out: Output) -> np.ndarray:
        out.trusted[units] = True
        chain, task, shapes = self.filled.logarithmic, self.task(wanted.smooth), self.shapes(wanted, out)
        with np.errstate(divide="ignore"):
            task = task._replace(worths=np.log(task.worths))
        counts = self._share(Pass(Logarithmic(), chain, self.weighted.logarithmic, task, shapes, out), units)
        self.check_possible(out)
        return np.exp(np.array(counts) + chain.forward.values[: shapes.counts[0]]).sum(axis=0)

    def _share(self, one_pass: Pass, units: np.ndarray) -> list[np.ndarray]:
        """Deal the units out in shares that do not depend on the threads, so that results do not either."""
        width, work = width_of(type(one_pass.arithmetic)), self.timeline.size * self.program.work_per_step
        blocks = -(-len(units) // width)
        count = max(1, min(_SHARES, blocks, work // _WORK_PER_SHARE))
        bounds = [width * (blocks * share // count) for share in range(count + 1)]
        shares = [Units.of(self.timeline.starts, units[low:high]) for low, high in pairwise(bounds)]
        calls = [partial(one_pass.run, own, self.log_start) for own in shares]
        threads = min(self.resources.threads, count, self._lanes_that_fit(one_pass.shapes) // width)
        if threads == 1 and work < LONG_WORK:
            return [call() for call in calls]
        try:
            return in_threads(calls, threads)
        finally:
            one_pass.task.halt[0] = True

    def check_possible(self, out: Output) -> None:
        """After a pass in logarithms, name the first evidence that cannot be."""
        if out.trusted.all():
            return
        first, end = self.timeline.starts[np.argmin(out.trusted) :][:2]
        position = first + int(np.argmax(np.isneginf(out.scales[first:end])))
        names = self.weighted.names
        too_many = (count for count in range(1, len(names)) if not self._is_possible(first, position, count))
        heard = next(too_many, len(names))
        raise self.timeline.impossible(position, names[heard - 1])

    def _is_possible(self, first: int, last: int, scopes: int) -> bool:
        chain, evidence = self.filled.logarithmic, self.weighted.up_to(first, last, scopes)
        shapes = work_shapes(chain, int(self.program.weight_columns[-1]), 0, False)
        scales = np.zeros(last + 1 - first)
        out = Output(scales, np.empty((0, 0)), np.empty(0, np.int32), np.empty((0, 0)), np.ones(1, bool))
        unit = Units.of(np.array([0, last + 1 - first]), np.array([0]))
        Pass(Logarithmic(), chain, evidence, self.task(False), shapes, out).run(unit, self.log_start)
        return bool(out.trusted[0])
