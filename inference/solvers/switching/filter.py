"""Runs a switching linear system over a fleet, one unit at a time."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from dbn_engine import EvidenceError, ImpossibleEvidenceError
from dbn_engine.internal import require_memory
from inference.compiler.program import Filled
from inference.emissions.gaussian.normals import singular
from inference.evidence.fleet import Fleet
from inference.kernels.threads import interruptibly
from inference.results.accuracy import EXACT, Accuracy
from inference.results.marginals import Marginals, Reads
from inference.results.targets import Moments
from inference.solvers.switching.kalman import Expected, Track, run_backward, run_forward
from inference.solvers.switching.system import Layout
from inference.weights import Weighted

ALGORITHM = "switching linear"
MERGED = Accuracy.approximate("moment matching")
PRUNED = Accuracy.approximate("best path into each state")


def observed_steps(track: Track) -> np.ndarray:
    """Those at which some continuous variable is observed."""
    return np.flatnonzero(~np.isnan(track.values).all(axis=1))


class SwitchingFilter:
    """`log_likelihoods`, `method` and `is_merged` hold for the units run so far; `latest` is the last belief."""

    def __init__(self, switching: Layout, filled: Filled, fleet: Fleet, memory: int, keeps_best: bool) -> None:
        self.switching, self.system, self.timeline = switching, switching.fill(filled), fleet.timeline
        self.keeps_best, self.memory, self.power = keeps_best, memory, 1.0
        self.weighted = Weighted(switching.structure, filled, fleet, memory)
        self.filled, self.controls = filled, switching.controls(fleet)
        self.values = np.full((fleet.timeline.size, switching.width), np.nan)
        for name in switching.places.keys() & fleet.observations.keys():
            self.power = float(fleet.observations[name].power)
            self.values[:, switching.slice_rows(name)] = fleet.observations[name].values
        if self.power != 1 and fleet.hidden_parent is not None:
            raise EvidenceError(
                f"observations cannot be tempered, since one depends on {fleet.hidden_parent!r} at a step where that "
                "is not observed; leave out Tempered, and divide the sensor's variance by the power instead"
            )
        self.log_likelihoods, self.method = self.weighted.shifts.copy(), EXACT
        self.scratch, states = switching.scratch(), filled.program.states.count
        steps = int(fleet.timeline.lengths.max())
        work = f"following {states:,} normal distributions over {steps:,} steps"
        needed = 8 * steps * states * (switching.size + 2) ** 2
        require_memory(needed, memory, work, "use fewer discrete states, or a stream")
        self._start: tuple[np.ndarray, np.ndarray] | None = None
        self.is_merged = False

    def resume(self, logs: np.ndarray, normals: np.ndarray, is_merged: bool, is_approximate: bool) -> None:
        """Go on from a belief. The paths of a later step then serve for the first position too."""
        first, end = self.system.starts[0], self.system.starts[-1]
        twice = np.tile(np.arange(first, end), 2)
        by_path = ("source", "target", "logs", "regime", "weighs", "reads")
        paths = {name: getattr(self.system, name)[twice] for name in by_path}
        self.system = self.system._replace(starts=self.system.starts + end - 2 * first, **paths)
        self._start = logs, normals
        self.is_merged = is_merged
        self.method = MERGED if is_approximate else EXACT

    def tracks(self) -> Iterator[tuple[slice, Track]]:
        """Filter each unit, and give its positions with its beliefs."""
        for unit, (first, steps) in enumerate(zip(self.timeline.starts, self.timeline.lengths, strict=False)):
            span = slice(first, first + steps)
            track = self._track(span)
            outcome = interruptibly(self._work(track), run_forward, self.system, track, self.scratch)
            if outcome >= 0:
                names = (name for name in self.switching.places if outcome in self.switching.slice_rows(name))
                raise singular(next(names))
            if not np.isfinite(track.scales).all():
                raise self._impossible(track, first)
            observed = observed_steps(track)
            follows_a_merge = self._start is not None and self.is_merged and len(observed)
            if follows_a_merge or track.merged[: observed.max(initial=0)].any():
                self.method = PRUNED if self.keeps_best else MERGED
            self.log_likelihoods[unit] += track.scales.sum()
            self.is_merged |= bool(track.merged.any())
            self.latest = track.logs[-1].copy(), track.normals[-1].copy()
            yield span, track

    def _work(self, track: Track) -> int:
        return len(track.scales) * len(self.system.logs) * (self.switching.size + self.switching.width) ** 3

    def _track(self, span: slice) -> Track:
        steps, (states, *normal) = span.stop - span.start, self.scratch.normals.shape[1:]
        logs, normals = np.full((steps + 1, states), -np.inf), np.zeros((steps + 1, states, *normal))
        logs[0, 0] = 0.0
        if self._start is not None:
            logs[0], normals[0] = self._start
        weights, best = self.weighted.dense(span), np.zeros((steps, states), dtype=np.int64)
        scales, merged = np.zeros(steps), np.zeros(steps, dtype=bool)
        given = self.values[span], self.controls[span], weights
        return Track(*given, self.power, self.keeps_best, scales, logs, normals, best, merged)

    def _impossible(self, track: Track, first: int) -> ImpossibleEvidenceError:
        """Hear the step's discrete evidence one variable at a time, to find the first that cannot be."""
        step, system = int(np.argmin(np.isfinite(track.scales))), self.system
        paths = slice(system.starts[0], None) if step else slice(system.starts[0])
        prior = track.logs[step, system.source[paths]] + system.logs[paths]
        left = np.isfinite(prior[:, None] + np.cumsum(track.weights[step, system.weighs[paths]], axis=1)).any(axis=0)
        is_seen = np.isfinite(track.values[step])
        seen = (name for name in self.switching.places if is_seen[self.switching.slice_rows(name)].any())
        variable = next(seen) if left.all() else self.weighted.names[left.argmin()]
        return self.timeline.impossible(first + step, variable)

    def sums(self, smooth: bool, with_moments: bool = False, with_regimes: bool = False) -> Expected:
        switching, size = self.switching, self.timeline.size
        reads, width = int(switching.program.read_columns[-1]), switching.width + 1
        work = f"the answers at {size:,} steps"
        require_memory(8 * size * (reads + width**2 * with_moments), self.memory, work, "give fewer units at once")
        sums = Expected(
            np.zeros((size, reads)),
            np.zeros((size * with_moments, width, width)),
            np.zeros(len(self.system.logs)),
            np.zeros((len(switching.regimes) * with_regimes, *[width + switching.size] * 2)),
        )
        for span, track in self.tracks():
            own = sums._replace(reads=sums.reads[span], moments=sums.moments[span])
            interruptibly(self._work(track), run_backward, self.system, track, smooth, self.scratch, own)
        return sums


def worst_method(parts: Iterable[SwitchingFilter]) -> Accuracy:
    return next((solver.method for solver in parts if solver.method != EXACT), EXACT)


def marginals_from(fleet: Fleet, parts: Sequence[SwitchingFilter], smooth: bool) -> Marginals:
    reads: Reads = {}
    moments: dict[str, Moments] = {}
    for solver in parts:
        sums, program = solver.sums(smooth, with_moments=True), solver.switching.program
        probabilities = [sums.reads[:, low:high] for low, high in pairwise(program.read_columns)]
        reads |= zip(program.request.reads, zip(program.reads, probabilities, strict=True), strict=True)
        for name in solver.switching.places:
            rows = solver.switching.slice_rows(name) + 1
            scatter = sums.moments[:, rows][:, :, rows]
            moments[name] = Moments(sums.moments[:, rows, 0], scatter / sums.moments[:, :1, :1])
    log_likelihoods = sum((solver.log_likelihoods for solver in parts), np.zeros(len(fleet.timeline.lengths)))
    return Marginals(fleet, reads, log_likelihoods, worst_method(parts), ALGORITHM, moments=moments)
