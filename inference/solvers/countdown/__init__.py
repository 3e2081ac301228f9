"""The solver for networks in which a countdown shapes the observations, and constant coefficients integrate out."""

from functools import cached_property

import numpy as np

from inference.results.marginals import Marginals
from inference.results.remaining_life import RemainingLife
from inference.solvers.base import Cost, Problem, Solver
from inference.solvers.countdown.filter import ALGORITHM, CountdownFilter
from inference.solvers.countdown.recognise import recognise


class Countdown(Solver):
    name = ALGORITHM

    @cached_property
    def _filter(self) -> CountdownFilter | None:
        found = recognise(self.context.structure)
        return None if found is None else CountdownFilter(found)

    def objection(self, problem: Problem) -> str | None:
        if problem.method not in ("auto", "exact"):
            return f"is ruled out by method={problem.method!r}"
        if problem.fleet.hidden_input is None or self._filter is None:
            return "needs observations that are a regression on hidden constants, shaped by one countdown"
        if not self._filter.suits(problem.fleet, problem.scopes):
            return "takes only plain evidence on sensors and discrete variables, and only discrete targets"
        if problem.event is not None and not self._filter.suits_event(problem.event):
            return "takes only events on the count"
        return None

    def cost(self, problem: Problem) -> Cost:
        return Cost(problem.size, 8 * self.context.structure.joint_states)

    def filter(self, problem: Problem, positions: np.ndarray | None) -> Marginals:
        assert self._filter is not None
        positions = np.arange(problem.fleet.timeline.size) if positions is None else positions
        return self._filter.marginals(problem.fleet, problem.scopes, positions)

    def first_passage(
        self, problem: Problem, positions: np.ndarray, horizon: int | None, given_survival: bool
    ) -> RemainingLife:
        assert self._filter is not None
        return self._filter.first_passage(problem.fleet, positions, problem.event, horizon, given_survival)
