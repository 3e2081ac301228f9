"""The time until a continuous variable first reaches a level, by simulation from the posterior."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from dbn_engine import EvidenceError
from dbn_engine.internal import ORDER, Constant, Continuous, Operation, Part, Reference, require_memory
from inference.arguments import generator
from inference.compiler.structure import Structure
from inference.kernels.threads import interruptibly
from inference.results.remaining_life import RemainingLife
from inference.solvers.base import Problem
from inference.solvers.switching.drift import draw_passages, draw_step
from inference.solvers.switching.filter import MERGED, SwitchingFilter, observed_steps
from inference.solvers.switching.kalman import Track, unmerge
from inference.weights import Weighted

DEFAULT_HORIZON = 10_000
_FEWEST_SURVIVORS = 0.01
Positions = tuple[np.ndarray, np.ndarray]
"""For each path, a discrete state and the continuous values of its slice."""


@dataclass(frozen=True)
class Crossing:
    """The event that sign * (one component of a variable - level) is 0 or more."""

    name: str
    place: int
    sign: float
    level: float

    @staticmethod
    def of(structure: Structure, event: object) -> Crossing | None:
        """None for an event on discrete variables."""
        nodes = getattr(event, "references", ())
        if not any(node.name in structure.continuous for node in nodes):
            return None
        if isinstance(event, Operation) and event.symbol in ORDER and not any(node.lag for node in nodes):
            subject, level = event.parts
            if isinstance(subject, Part | Reference) and isinstance(level, Constant):
                variable = subject.variable
                if isinstance(variable, Continuous) and (isinstance(subject, Part) or len(variable.columns) == 1):
                    place = variable.columns.index(subject.column) if isinstance(subject, Part) else 0
                    sign, value = 1.0 if ">" in event.symbol else -1.0, float(level.value)
                    first_reached = value if "=" in event.symbol else np.nextafter(value, sign * np.inf)
                    return Crossing(variable.name, place, sign, first_reached)
        raise EvidenceError(
            "an event on a continuous variable compares it with a number, as in wear >= 20 or "
            "wear.component('depth') >= 20"
        )


class Passages:
    """Each belief is followed by `samples` paths.

    One normal for a state keeps the moments of those that met in it, but not their tails, on which a crossing
    depends. So the paths start before any merge since the last observation, and are drawn on from there.
    """

    def __init__(
        self, solver: SwitchingFilter, problem: Problem, samples: int, given_survival: bool, seed: Any
    ) -> None:
        event: Crossing = problem.event
        self.solver, self.system, self.crossing, self.problem = solver, solver.system, event, problem
        self.samples, self.given_survival, self.random = samples, given_survival, generator(seed)
        self._variable = int(solver.switching.slice_rows(event.name)[event.place])
        self._carried = solver.switching.carried - solver.switching.size
        self._starts_merged = False

    def remaining_life(self, positions: np.ndarray, horizon: int) -> RemainingLife:
        counts = self._no_counts(len(positions), horizon)
        self._check_future(positions)
        for span, track in self.solver.tracks():
            for row in np.flatnonzero((span.start <= positions) & (positions < span.stop)):
                starts = self._starts(track, int(positions[row] - span.start))
                counts[row] = self._counts(starts, positions[row], horizon)
        method = (MERGED if self._starts_merged else self.solver.method).then_simulated()
        return replace(RemainingLife.from_samples(counts), method=method)

    def from_belief(self, logs: np.ndarray, normals: np.ndarray, horizon: int) -> RemainingLife:
        counts = self._no_counts(1, horizon)
        self._check_future(self.problem.fleet.timeline.ends)
        counts[0] = self._counts(self._draw(logs, normals, self.given_survival), 0, horizon)
        return RemainingLife.from_samples(counts)

    def _no_counts(self, beliefs: int, horizon: int) -> np.ndarray:
        work = f"a distribution over {horizon:,} steps for each unit"
        require_memory(32 * beliefs * horizon, self.solver.memory, work, "give a shorter horizon")
        return np.zeros((beliefs, horizon + 2))

    def _check_future(self, positions: np.ndarray) -> None:
        structure = self.problem.context.structure
        if structure.inputs:
            future = self.problem.plan.futures(self.problem.fleet, positions)
            self.problem.context.check_inputs(future, np.inf)

    def _coming(self, position: int) -> tuple[np.ndarray, np.ndarray]:
        """By step of the plan that follows a position: the paths' probabilities, and the controls."""
        layout, future = self.solver.switching, self.problem.plan.futures(self.problem.fleet, np.array([position]))
        logs = self.system.logs[None]
        if layout.program.is_driven:
            work = f"the probabilities of {logs.size:,} paths over the {future.timeline.size:,} steps of a plan"
            needed = 16 * future.timeline.size * self.system.weighs.size
            require_memory(needed, self.solver.memory, work, "give a shorter plan")
            weights = Weighted(layout.structure, self.solver.filled, future, self.solver.memory).dense(slice(None))
            logs = logs + weights[:, self.system.weighs].sum(axis=2)
        return np.ascontiguousarray(np.exp(logs)), layout.controls(future)

    def _counts(self, starts: Positions, position: int, horizon: int) -> np.ndarray:
        event = (self._variable, self.crossing.sign, self.crossing.level)
        given = self.system, *self._coming(position), *starts, event, horizon, self.random
        return np.bincount(interruptibly(self.samples * horizon, draw_passages, *given), minlength=horizon + 2)

    def _starts(self, track: Track, step: int) -> Positions:
        """From the filtered distribution at a step."""
        observed = observed_steps(track)
        last_seen = observed[observed <= step].max(initial=0)
        merges = last_seen + np.flatnonzero(track.merged[last_seen : step + 1])
        # Where an observation has just followed a merge, the belief is approximate either way.
        is_lost = last_seen == step and track.merged[:step].any()
        if len(merges) and not is_lost and (draws := self._unmerged(track, int(merges[0]), step)):
            return draws
        self._starts_merged |= bool(len(merges))
        return self._draw(track.logs[step + 1], track.normals[step + 1], self.given_survival)

    def _unmerged(self, track: Track, first: int, step: int) -> Positions | None:
        """At `step`, from the normals that met at `first`. None if too few paths survive to condition on that."""
        targets = self.system.target
        logs, normals = np.full(len(targets), -np.inf), np.zeros((len(targets), *track.normals.shape[2:]))
        unmerge(self.system, track, first, self.solver.scratch, logs, normals)
        if first == step:
            paths, slices = self._draw(logs, normals, self.given_survival)
            return targets[paths], slices
        weights = track.weights[first + 1 : step + 1]
        ahead = self._backward(weights)
        kept: list[Positions] = []
        while sum(len(states) for states, _ in kept) < self.samples:
            paths, slices = self._draw(logs + ahead[0, targets], normals, False)
            states = targets[paths]
            for own, controls, before, after in zip(
                weights, track.controls[first + 1 :], ahead, ahead[1:], strict=False
            ):
                known = np.nan_to_num(before, neginf=0.0)[self.system.source]
                probabilities = np.exp(np.minimum(self._path_logs(own, after) - known, 0.0))
                draw_step(self.system, probabilities, controls, states, slices, self.random)
            has_crossed = self.crossing.sign * (slices[:, self._variable] - self.crossing.level) >= 0
            is_kept = ~(has_crossed & self.given_survival)
            if is_kept.mean() < _FEWEST_SURVIVORS:
                return None
            kept.append((states[is_kept], slices[is_kept]))
        states, slices = (np.concatenate(parts)[: self.samples] for parts in zip(*kept, strict=True))
        return states, slices

    def _backward(self, weights: np.ndarray) -> np.ndarray:
        """Before each of some steps, and after the last: each state's log-likelihood of their discrete evidence."""
        ahead = np.zeros((len(weights) + 1, len(self.system.starts) - 1))
        for step in reversed(range(len(weights))):
            by_path = self._path_logs(weights[step], ahead[step + 1])
            ahead[step] = np.logaddexp.reduceat(by_path, self.system.starts[:-1])
        return ahead

    def _path_logs(self, weights: np.ndarray, after: np.ndarray) -> np.ndarray:
        return self.system.logs + weights[self.system.weighs].sum(axis=1) + after[self.system.target]

    def _draw(self, logs: np.ndarray, normals: np.ndarray, survives: bool) -> Positions:
        """From a mixture of normals. If it `survives`, the noise along the event's direction is cut at the level."""
        row = int(np.argmax(self._carried == self._variable))
        roots = self.crossing.sign * normals[:, row, 1:]
        spreads = np.linalg.norm(roots, axis=1)
        margins = self.crossing.sign * (self.crossing.level - normals[:, row, 0])
        alive = log_ndtr(np.divide(margins, spreads, out=np.where(margins > 0, np.inf, -np.inf), where=spreads > 0))
        if not (survives and np.isfinite(logs + alive).any()):
            alive = np.zeros(len(logs))
        probabilities = np.exp(logs + alive - (logs + alive).max())
        chosen = self.random.choice(len(logs), self.samples, p=probabilities / probabilities.sum())
        shocks = self.random.standard_normal((self.samples, len(normals[0])))
        direction = (roots / np.where(spreads > 0, spreads, 1.0)[:, None])[chosen]
        along = ndtri_exp(alive[chosen] - self.random.standard_exponential(self.samples))
        shocks += direction * (along - np.einsum("nk,nk->n", direction, shocks))[:, None]
        slices = np.zeros((self.samples, self.solver.switching.width))
        slices[:, self._carried] = normals[chosen, :, 0] + np.einsum("nik,nk->ni", normals[chosen, :, 1:], shocks)
        return chosen, slices
