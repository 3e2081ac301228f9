"""Runs a compiled program over a fleet: in scaled arithmetic where that is provably right, else in logarithms."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from math import exp, log

import numpy as np

from dbn_engine import ImpossibleEvidenceError
from dbn_engine.memory import require_memory
from inference.arguments import whole_number
from inference.compiler.program import Filled
from inference.compiler.structure import Structure
from inference.evidence.fleet import Fleet
from inference.evidence.weights import Weighted
from inference.kernels.lanes import WIDTH, Arithmetic, Logarithmic, Scaled, Wide, width_of
from inference.kernels.layout import MISSING, Chain, Evidence, Output, Task, Units, Work
from inference.kernels.sweep import sweep
from inference.kernels.workspace import allocate, bytes_per_lane, work_shapes

_LOG_SAFE_PROBABILITY = log(1e-290)
_FEWEST_WIDE_UNITS = 4
_SHARES = 8
_WORK_PER_SHARE = 10**6


@dataclass(frozen=True)
class Resources:
    memory: int
    threads: int

    @staticmethod
    def of(memory: int, threads: int | None) -> Resources:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        return Resources(whole_number("memory", memory), whole_number("threads", cores if threads is None else threads))


@dataclass(frozen=True)
class Wanted:
    smooth: bool = False
    counts: bool = False
    kept: np.ndarray | None = None
    """Distinct positions whose filtered belief is wanted."""
    in_logarithms: bool = False
    """For a kept belief that later evidence will build on: what has underflowed might yet matter."""


@dataclass(frozen=True)
class Solution:
    log_likelihoods: np.ndarray
    reads: list[np.ndarray]
    """For each reading probe, the probability of each group at each position."""
    counts: np.ndarray
    """The expected number of uses of each entry."""
    log_kept: np.ndarray
    """For each kept position, the log-probability of each interface state."""


class Solver:
    """One program and one fleet. With `log_start`, every unit goes on from that law of the interface."""

    def __init__(
        self,
        structure: Structure,
        filled: Filled,
        fleet: Fleet,
        resources: Resources,
        log_start: np.ndarray | None = None,
    ) -> None:
        self.filled, self.program, self.timeline = filled, filled.program, fleet.timeline
        self.resources, self.log_start = resources, log_start
        self.weighted = Weighted(structure, filled, fleet, resources.memory)

    def solve(self, wanted: Wanted) -> Solution:
        shapes, out = self.prepare(wanted)
        counts = np.zeros(shapes.counts[0])
        if self.log_start is None and not wanted.in_logarithms:
            counts += self._scaled_pass(wanted, shapes, out)
            with np.errstate(divide="ignore"):
                np.log(out.scales, out=out.scales)
                np.log(out.kept, out=out.kept)
        else:
            out.trusted[:] = False
        if len(doubtful := np.flatnonzero(~out.trusted)):
            counts += self._logarithmic_pass(doubtful, wanted, shapes, out)
        columns = self.program.read_columns
        reads = [out.reads[:, low:high] for low, high in pairwise(columns)]
        return Solution(self.log_likelihoods(out), reads, counts, out.kept)

    def prepare(self, wanted: Wanted, tallied: bool = True) -> tuple[Work, Output]:
        """The shapes of the scratch arrays, and the outputs; or a refusal if they would not fit."""
        program, timeline = self.program, self.timeline
        units, longest = len(timeline.lengths), int(timeline.lengths.max())
        reads, kept = int(program.read_columns[-1]) * tallied, np.empty(0, int) if wanted.kept is None else wanted.kept
        history = longest if wanted.smooth else 0
        shapes = work_shapes(self.filled.scaled, int(program.weight_columns[-1]), reads, history, wanted.counts)
        self._output_bytes = 8 * (timeline.size * (reads + 2) + len(kept) * program.states.count)
        require_memory(
            self._output_bytes + bytes_per_lane(shapes),
            self.resources.memory,
            f"following {program.states.count:,} states over {timeline.size:,} steps",
            "name fewer targets, give fewer units or steps at once" + ", filter instead" * wanted.smooth,
        )
        marks = np.full(timeline.size if len(kept) else 0, MISSING, dtype=np.int32)
        marks[kept] = np.arange(len(kept))
        out = Output(
            np.zeros(timeline.size),
            np.empty((timeline.size, reads)),
            marks,
            np.zeros((len(kept), program.states.count)),
            np.ones(units, bool),
        )
        return shapes, out

    def log_likelihoods(self, out: Output) -> np.ndarray:
        return np.add.reduceat(out.scales, self.timeline.starts[:-1]) + self.weighted.shifts

    def _scaled_pass(self, wanted: Wanted, shapes: Work, out: Output) -> np.ndarray:
        room = (self.resources.memory - self._output_bytes) // bytes_per_lane(shapes)
        lengths = self.timeline.lengths
        arithmetic = Wide() if len(lengths) >= _FEWEST_WIDE_UNITS and room >= WIDTH else Scaled()
        log_risk = _LOG_SAFE_PROBABILITY - self.filled.log_rarest_path - self.weighted.log_rarest
        task = Task(wanted.smooth, False, exp(min(log_risk, 1.0)))
        chain = self.filled.scaled
        run = partial(self._sweep, arithmetic, chain, self.weighted.scaled, task, shapes, out)
        counts = self._share(run, np.argsort(-lengths, kind="stable"), width_of(type(arithmetic)), room)
        return np.hstack(counts).sum(axis=1) * chain.forward.values[: shapes.counts[0]]

    def _logarithmic_pass(self, units: np.ndarray, wanted: Wanted, shapes: Work, out: Output) -> np.ndarray:
        out.trusted[units] = True
        task, chain = self.logarithmic_task(wanted.smooth), self.filled.logarithmic
        run = partial(self._sweep, Logarithmic(), chain, self.weighted.logarithmic, task, shapes, out)
        room = (self.resources.memory - self._output_bytes) // bytes_per_lane(shapes)
        counts = self._share(run, units, 1, room)
        self.check_possible(out)
        return np.exp(np.hstack(counts).T + chain.forward.values[: shapes.counts[0]]).sum(axis=0)

    def logarithmic_task(self, smooth: bool) -> Task:
        return Task(smooth, self.log_start is not None, -np.inf)

    def _share(self, run: Callable[[Units], np.ndarray], units: np.ndarray, width: int, room: int) -> list[np.ndarray]:
        """Deal blocks of units out in shares that do not depend on the threads, so that results do not either."""
        work = self.timeline.size * (len(self.program.entry_slots) + 16)
        blocks = np.arange(len(units)) // width
        count = max(1, min(_SHARES, blocks[-1] + 1, work // _WORK_PER_SHARE))
        shares = [Units.of(self.timeline.starts, units[blocks % count == share]) for share in range(count)]
        threads = min(self.resources.threads, count, room // width)
        if threads == 1:
            return list(map(run, shares))
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(run, shares))

    def _sweep(
        self,
        arithmetic: Arithmetic,
        chain: Chain,
        evidence: Evidence,
        task: Task,
        shapes: Work,
        out: Output,
        units: Units,
    ) -> np.ndarray:
        work = allocate(arithmetic, shapes, self.log_start)
        sweep(arithmetic, chain, evidence, units, task, work, out)
        return work.counts.sum(axis=1, keepdims=True)

    def check_possible(self, out: Output) -> None:
        """After a pass in logarithms, name the first evidence that cannot be."""
        if out.trusted.all():
            return
        first, end = self.timeline.starts[np.argmin(out.trusted) :][:2]
        position = first + int(np.argmax(np.isneginf(out.scales[first:end])))
        names = self.weighted.names
        heard = next(
            (count for count in range(1, len(names)) if not self._is_possible(first, position, count)),
            len(names),
        )
        unit, step, time = self.timeline.identify(position)
        raise ImpossibleEvidenceError(unit, step, names[heard - 1], time)

    def _is_possible(self, first: int, last: int, probes: int) -> bool:
        chain, evidence = self.filled.logarithmic, self.weighted.up_to(first, last, probes)
        shapes = work_shapes(chain, int(self.program.weight_columns[-1]), 0, 0, False)
        out = Output(
            np.zeros(last + 1 - first), np.empty((0, 0)), np.empty(0, np.int32), np.empty((0, 0)), np.ones(1, bool)
        )
        unit = Units.of(np.array([0, last + 1 - first]), np.array([0]))
        self._sweep(Logarithmic(), chain, evidence, self.logarithmic_task(False), shapes, out, unit)
        return bool(out.trusted[0])
