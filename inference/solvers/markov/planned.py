"""First-passage distributions where inputs give each unit a chain of its own."""

from functools import partial

import numpy as np

from dbn_engine.internal import NEGLIGIBLE, Expression, require_memory
from inference.compiler.program import Filled
from inference.compiler.structure import Phase
from inference.context import Context
from inference.evidence.fleet import Fleet
from inference.evidence.inputs import require_inputs, warn_of_changes, warn_of_tails
from inference.evidence.plans import InputPlan
from inference.evidence.timeline import Timeline
from inference.kernels.arrivals import ARRIVED, NEVER, carry
from inference.kernels.layout import Evidence
from inference.kernels.threads import in_threads
from inference.results.accuracy import EXACT
from inference.results.remaining_life import RemainingLife
from inference.solvers.markov.passage import Passage, starting_beliefs
from inference.solvers.markov.transient import reachable, step_graph
from inference.weights import Weighted, bytes_per_step

_BYTES_AT_ONCE = 10**8
_FIRST_STEPS = 64
_MOST_STEPS = 4096
"""After so many, a unit's own chain is solved for all time."""
_FEW_CHAINS = 2
"""So few are solved for all time at once."""
_UNITS_A_THREAD = 16


def passage_from(
    context: Context,
    filled: Filled,
    event: Expression,
    log_beliefs: np.ndarray,
    origins: tuple[InputPlan, Fleet, np.ndarray],
    horizon: int | None,
    given_survival: bool,
) -> RemainingLife:
    """From the beliefs at some positions of a fleet, whose inputs then follow a plan."""
    memory = context.resources.memory
    if not filled.program.is_driven:
        return Passage.of(filled, event, memory).remaining_life(log_beliefs, horizon, given_survival, EXACT)
    plan, fleet, positions = origins
    arrived = event.evaluate(filled.program.states).astype(bool)
    needed = bytes_per_step(filled.program) * (plan.steps + 1)
    count = max(1, min(_BYTES_AT_ONCE, memory // 4) // needed)
    futures = (plan.futures(fleet, positions[low : low + count]) for low in range(0, len(positions), count))
    planned, parts = _Planned(context, filled, arrived, horizon), []
    for low, future in zip(range(0, len(positions), count), futures, strict=True):
        parts.append(planned.life(future, starting_beliefs(log_beliefs[low : low + count], arrived, given_survival)[1]))
        listed = max(part.last_time for part in parts) + 1
        work = f"a distribution over {listed:,} steps for each unit"
        require_memory(16 * listed * len(positions), memory, work, "give a shorter horizon, or fewer units at once")
    return _stacked(parts)


class _Planned:
    def __init__(self, context: Context, filled: Filled, arrived: np.ndarray, horizon: int | None) -> None:
        self.context, self.filled, self.arrived, self.horizon = context, filled, arrived, horizon
        graph = step_graph(filled.matrices(Phase.LATER))
        goal = np.append(arrived, np.zeros(graph.shape[0] - len(arrived), dtype=bool))
        self.fates = np.where(arrived, ARRIVED, NEVER * ~reachable(graph.T, goal)[: len(arrived)])

    def life(self, future: Fleet, beliefs: np.ndarray) -> RemainingLife:
        """The plan's steps go forwards, and so do later ones until little is left, or only in a few chains."""
        structure, ends = self.context.structure, future.timeline.ends
        require_inputs(structure, future)
        warn_of_changes(structure, future)
        warn_of_tails(structure, future, np.inf)
        weighted = Weighted(structure, self.filled, future, self.context.resources.memory)
        held = np.column_stack([one[ends] for one in future.inputs.values()])
        chains = np.unique(held, axis=0, return_inverse=True)[1].ravel()
        mass = _Mass(beliefs, self.fates)
        evidence, steps, going = weighted.scaled, int(future.timeline.lengths[0]), np.arange(len(beliefs))
        while True:
            self._carry(mass, evidence, future.timeline, going, steps)
            going = np.flatnonzero(mass.beliefs.sum(axis=1) >= self._least(mass.steps))
            if mass.steps >= _MOST_STEPS or len(np.unique(chains[going])) <= _FEW_CHAINS:
                break
            steps = max(_FIRST_STEPS, mass.steps)
        mass.stop()
        for chain in np.unique(chains[going]):
            own = going[chains[going] == chain]
            self._finish(mass, own, np.exp(weighted.dense(slice(ends[own[0]], ends[own[0]] + 1))[0]))
        return mass.life(self.horizon)

    def _least(self, steps: int) -> float:
        """The mass that is still followed after so many steps. A horizon is listed in full, however little arrives."""
        return np.finfo(float).tiny if self.horizon is not None and steps < self.horizon else NEGLIGIBLE / 2

    def _carry(self, mass: "_Mass", evidence: Evidence, timeline: Timeline, going: np.ndarray, steps: int) -> None:
        arrivals = np.zeros((len(mass.beliefs), steps))

        def share(own: np.ndarray) -> None:
            outputs = mass.beliefs[own], arrivals[own], mass.never[own]
            span = timeline.starts[own] + mass.steps, timeline.ends[own]
            carry(self.filled.scaled, evidence, *span, self.fates, self._least(mass.steps), *outputs)
            mass.beliefs[own], arrivals[own], mass.never[own] = outputs

        threads = min(self.context.resources.threads, len(going) // _UNITS_A_THREAD + 1)
        in_threads([partial(share, own) for own in np.array_split(going, threads)], threads)
        mass.arrivals = np.hstack([mass.arrivals, arrivals])
        mass.steps += steps
        mass.followed[going] = mass.steps

    def _finish(self, mass: "_Mass", units: np.ndarray, weights: np.ndarray) -> None:
        """For units whose inputs now rest at the same values."""
        passage = Passage(self.filled.matrices(Phase.LATER, weights), self.arrived, self.context.resources.memory)
        horizon = None if self.horizon is None else max(self.horizon - mass.steps, 0)
        mass.add(units, *passage.outlook(mass.beliefs[units], horizon))


class _Mass:
    """Where each unit's probability has gone after so many steps."""

    def __init__(self, beliefs: np.ndarray, fates: np.ndarray) -> None:
        self.steps, self.followed = 0, np.zeros(len(beliefs))
        self.arrivals = beliefs[:, fates == ARRIVED].sum(axis=1, keepdims=True)
        self.never = beliefs[:, fates == NEVER].sum(axis=1)
        self.beliefs = np.ascontiguousarray(beliefs * (fates == 0))

    def stop(self) -> None:
        self.late = self.beliefs.sum(axis=1)
        self.mean = self.arrivals @ np.arange(self.steps + 1.0) + self.followed * self.late

    def add(self, units: np.ndarray, later: np.ndarray, late: np.ndarray, never: np.ndarray, mean: np.ndarray) -> None:
        """What becomes of the rest of these units' probability."""
        end = self.steps + later.shape[1]
        if end > self.arrivals.shape[1]:
            self.arrivals = np.pad(self.arrivals, ((0, 0), (0, end - self.arrivals.shape[1])))
        self.arrivals[units, self.steps : end] += later
        self.late[units] = late
        self.never[units] += never
        self.mean[units] += mean

    def life(self, horizon: int | None) -> RemainingLife:
        if horizon is None:
            lasting = self.late[:, None] + np.cumsum(self.arrivals[:, :0:-1], axis=1)
            horizon = self.arrivals.shape[1] - 1 - int((lasting.max(axis=0) < NEGLIGIBLE).sum())
        arrivals = np.pad(self.arrivals, ((0, 0), (0, max(horizon + 1 - self.arrivals.shape[1], 0))))
        late = self.late + arrivals[:, horizon + 1 :].sum(axis=1)
        return RemainingLife(
            arrivals[:, : horizon + 1], late, self.never, np.where(self.never > 0, np.inf, self.mean), EXACT
        )


def _stacked(parts: list[RemainingLife]) -> RemainingLife:
    listed = max(part._probabilities.shape[1] for part in parts)
    curves = [np.pad(part._probabilities, ((0, 0), (0, listed - part._probabilities.shape[1]))) for part in parts]
    figures = (np.concatenate([getattr(part, name) for part in parts]) for name in ("_late", "_never", "_mean_steps"))
    return RemainingLife(np.concatenate(curves), *figures, EXACT)  # type: ignore[call-arg,arg-type]
