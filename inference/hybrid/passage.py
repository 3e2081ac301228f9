"""The time until a continuous variable first reaches a level, by simulation from the posterior."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from dbn_engine import EvidenceError
from dbn_engine.laws.expression import ORDER, Constant, Operation
from dbn_engine.memory import require_memory
from dbn_engine.variables import Continuous, Part, Reference
from inference.compiler.structure import Structure
from inference.hybrid.solver import HybridSolver
from inference.kernels.drift import draw_passages
from inference.kernels.threads import interruptibly
from inference.remaining_life import RemainingLife

DEFAULT_HORIZON = 10_000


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
                    return Crossing(
                        variable.name, place, sign, value if "=" in event.symbol else np.nextafter(value, sign * np.inf)
                    )
        raise EvidenceError(
            "an event on a continuous variable compares it with a number, as in wear >= 20 or "
            "wear.component('depth') >= 20"
        )


@dataclass(frozen=True)
class Passages:
    """Each belief is followed by `samples` paths, for at most `horizon` steps."""

    solver: HybridSolver
    crossing: Crossing
    samples: int
    horizon: int
    given_survival: bool
    random: np.random.Generator

    def law(self, positions: np.ndarray) -> RemainingLife:
        work = f"a law over {self.horizon:,} steps for each unit"
        require_memory(32 * len(positions) * self.horizon, self.solver.memory, work, "give a shorter horizon")
        counts = np.zeros((len(positions), self.horizon + 2))
        for span, track in self.solver.tracks():
            for row in np.flatnonzero((span.start <= positions) & (positions < span.stop)):
                step = positions[row] - span.start + 1
                counts[row] = np.bincount(self._steps(track.logs[step], track.laws[step]), minlength=self.horizon + 2)
        return RemainingLife.from_samples(counts)

    def _steps(self, logs: np.ndarray, laws: np.ndarray) -> np.ndarray:
        switching, system, crossing = self.solver.switching, self.solver.system, self.crossing
        variable, carried = int(switching.slice_rows(crossing.name)[crossing.place]), switching.carried - switching.size
        states, values = self._starts(logs, laws, int(np.argmax(carried == variable)))
        slices = np.zeros((self.samples, switching.width))
        slices[:, carried] = values
        event = (variable, crossing.sign, crossing.level)
        given = system, np.exp(system.logs), states, slices, event, self.horizon, self.random
        return interruptibly(self.samples * self.horizon, draw_passages, *given)

    def _starts(self, logs: np.ndarray, laws: np.ndarray, row: int) -> tuple[np.ndarray, np.ndarray]:
        """States and carried values. Given survival, the noise along the event's own direction is cut at the level."""
        roots = self.crossing.sign * laws[:, row, 1:]
        spreads, margins = np.linalg.norm(roots, axis=1), self.crossing.sign * (self.crossing.level - laws[:, row, 0])
        alive = log_ndtr(np.divide(margins, spreads, out=np.where(margins > 0, np.inf, -np.inf), where=spreads > 0))
        if not (self.given_survival and np.isfinite(logs + alive).any()):
            alive = np.zeros(len(logs))
        chances = np.exp(logs + alive - (logs + alive).max())
        states = self.random.choice(len(logs), self.samples, p=chances / chances.sum())
        shocks = self.random.standard_normal((self.samples, len(laws[0])))
        direction = (roots / np.where(spreads > 0, spreads, 1.0)[:, None])[states]
        along = ndtri_exp(alive[states] - self.random.standard_exponential(self.samples))
        shocks += direction * (along - np.einsum("nk,nk->n", direction, shocks))[:, None]
        return states, laws[states, :, 0] + np.einsum("nik,nk->ni", laws[states, :, 1:], shocks)
