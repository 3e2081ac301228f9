"""First-passage distributions where inputs give each unit a chain of its own."""

from functools import cached_property, partial

import numpy as np

from dbn_engine.internal import LONGEST_SOJOURN, NEGLIGIBLE, Expression, require_memory
from inference.compiler.program import Filled
from inference.compiler.structure import Phase
from inference.context import Context
from inference.evidence.fleet import Fleet
from inference.evidence.inputs import require_inputs, warn_of_changes, warn_of_tails
from inference.evidence.plans import InputPlan
from inference.kernels.layout import Evidence
from inference.kernels.threads import in_threads
from inference.results.accuracy import EXACT
from inference.results.remaining_life import RemainingLife, stacked
from inference.solvers.markov.carrying import ARRIVED, NEVER, carry, row_weights
from inference.solvers.markov.passage import Passage, starting_beliefs
from inference.solvers.markov.renewal import Junctions, junctions_of, renew
from inference.solvers.markov.transient import reachable, step_graph
from inference.weights import Weighted, bytes_per_step

_BYTES_AT_ONCE = 3 * 10**7
_LIMITS = (1024, 8192, LONGEST_SOJOURN)
"""In steps. A unit that has more than a negligible mass left after one of these starts again with the next."""
_SHARERS = 500
"""So many units with one chain cost less if it is solved backwards, once."""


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
    memory, threads = context.resources.memory, context.resources.threads
    if not filled.program.is_driven:
        return Passage.of(filled, event, memory).remaining_life(log_beliefs, horizon, given_survival, EXACT)
    plan, fleet, positions = origins
    planned = _Planned(context, filled, event, horizon)
    needed = bytes_per_step(filled.program) * (plan.steps + 1) + 8 * _LIMITS[0]
    count = max(1, min(_BYTES_AT_ONCE, memory // (4 * threads)) // needed)

    def life(low: int, future: Fleet) -> RemainingLife:
        beliefs = starting_beliefs(log_beliefs[low : low + count], planned.fates == ARRIVED, given_survival)[1]
        part = planned.life(future, beliefs)
        work = f"a distribution over {part.last_time + 1:,} steps for each unit"
        advice = "give a shorter horizon, or fewer units at once"
        require_memory(16 * (part.last_time + 1) * len(positions), memory, work, advice)
        return part

    futures = {low: plan.futures(fleet, positions[low : low + count]) for low in range(0, len(positions), count)}
    for future in futures.values():
        require_inputs(context.structure, future)
        warn_of_changes(context.structure, future)
        warn_of_tails(context.structure, future, np.inf)
    return stacked(in_threads([partial(life, *pair) for pair in futures.items()], min(threads, len(futures))))


class _Planned:
    def __init__(self, context: Context, filled: Filled, event: Expression, horizon: int | None) -> None:
        self.context, self.filled, self.horizon = context, filled, horizon
        arrived = event.evaluate(filled.program.states).astype(bool)
        graph = step_graph(filled.matrices(Phase.LATER))
        goal = np.append(arrived, np.zeros(graph.shape[0] - len(arrived), dtype=bool))
        self.fates = np.where(arrived, ARRIVED, NEVER * ~reachable(graph.T, goal)[: len(arrived)])

    @cached_property
    def _junctions(self) -> Junctions:
        return junctions_of(self.filled.matrices(Phase.LATER), self.fates)

    def life(self, future: Fleet, beliefs: np.ndarray) -> RemainingLife:
        """The plan's steps are taken one by one. After them the inputs rest, and each unit has a chain of its own."""
        timeline, weighted = (
            future.timeline,
            Weighted(self.context.structure, self.filled, future, self.context.resources.memory),
        )
        evidence = weighted.scaled
        mass = _Mass(beliefs, self.fates, int(timeline.lengths[0]) - 1)
        carry(self.filled.scaled, evidence, timeline.starts[:-1], self.fates, mass.beliefs, mass.planned, mass.never)
        held = np.column_stack([one[timeline.ends] for one in future.inputs.values()])
        chains = np.unique(held, axis=0, return_inverse=True)[1].ravel()
        is_shared, is_going = np.bincount(chains)[chains] >= _SHARERS, mass.beliefs.any(axis=1)
        slow = self._renew(mass, evidence, timeline.ends, np.flatnonzero(is_going & ~is_shared))
        for units, are_listed in ((np.flatnonzero(is_going & is_shared), False), (slow, True)):
            for chain in np.unique(chains[units]):
                own, end = units[chains[units] == chain], timeline.ends[chains == chain][0]
                self._solve(mass, own, np.exp(weighted.dense(slice(end, end + 1))[0]), are_listed)
        return mass.life(self.horizon)

    def _renew(self, mass: "_Mass", evidence: Evidence, ends: np.ndarray, units: np.ndarray) -> np.ndarray:
        """Gives those that are too slow to be followed to their end."""
        listed = max((self.horizon or 0) - mass.steps, 0) + 1
        for limit in _LIMITS:
            if not len(units):
                break
            steps = max(limit - mass.steps, listed)
            work = f"a distribution over {steps:,} steps for each unit"
            require_memory(16 * steps * len(units), self.context.resources.memory, work, "give longer steps")
            arrivals, left = np.zeros((len(units), steps)), np.empty((len(units), 3))
            weights = row_weights(self.filled.scaled, evidence, ends[units])
            renew(self._junctions, weights, mass.beliefs[units], listed, NEGLIGIBLE / 2, arrivals, left)
            taken, late, never = left.T
            arrivals = arrivals[:, : int(taken.max())]
            mass.put(units, arrivals, late, never, arrivals @ np.arange(arrivals.shape[1]) + taken * late)
            units = units[late >= NEGLIGIBLE / 2]
        return units

    def _solve(self, mass: "_Mass", units: np.ndarray, weights: np.ndarray, are_listed: bool) -> None:
        """For all time, for units whose inputs rest at the same values."""
        stages, memory = self.filled.matrices(Phase.LATER, weights), self.context.resources.memory
        horizon = None if self.horizon is None else max(self.horizon - mass.steps, 0)
        passage = Passage(stages, self.fates == ARRIVED, memory)
        arrivals, late, never, mean = passage.outlook(mass.beliefs[units], 0 if are_listed else horizon)
        if are_listed:
            arrivals = mass.later[units]
            late = np.maximum(late - arrivals.sum(axis=1), 0)
        mass.put(units, arrivals, late, never, mean)


class _Mass:
    """Where each unit's probability goes: within the steps of the plan, and later from the `beliefs` after those."""

    def __init__(self, beliefs: np.ndarray, fates: np.ndarray, steps: int) -> None:
        self.steps, count = steps, len(beliefs)
        self.first, self.planned = beliefs[:, fates == ARRIVED].sum(axis=1), np.zeros((count, steps))
        self.never = beliefs[:, fates == NEVER].sum(axis=1)
        self.beliefs = np.ascontiguousarray(beliefs * (fates == 0))
        self.later = np.zeros((count, 1))
        self.late, self.later_never, self.later_mean = np.zeros((3, count))

    def put(
        self, units: np.ndarray, arrivals: np.ndarray, late: np.ndarray, never: np.ndarray, mean: np.ndarray
    ) -> None:
        self.later = _widened(self.later, arrivals.shape[1])
        self.later[units] = _widened(arrivals, self.later.shape[1])
        self.late[units], self.later_never[units], self.later_mean[units] = late, never, mean

    def life(self, horizon: int | None) -> RemainingLife:
        arrivals, never = np.column_stack([self.first, self.planned, self.later[:, 1:]]), self.never + self.later_never
        mean = self.planned @ np.arange(1.0, self.steps + 1) + self.steps * self.beliefs.sum(axis=1) + self.later_mean
        if horizon is None:
            lasting = self.late[:, None] + np.cumsum(arrivals[:, :0:-1], axis=1)
            horizon = arrivals.shape[1] - 1 - int((lasting.max(axis=0) < NEGLIGIBLE).sum())
        late = self.late + arrivals[:, horizon + 1 :].sum(axis=1)
        listed = np.array(_widened(arrivals, horizon + 1)[:, : horizon + 1])
        return RemainingLife(listed, late, never, np.where(never > 0, np.inf, mean), EXACT)


def _widened(table: np.ndarray, width: int) -> np.ndarray:
    return table if width <= table.shape[1] else np.pad(table, ((0, 0), (0, width - table.shape[1])))
