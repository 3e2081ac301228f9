"""The grouped-interface solver. It needs the user's groups, so only `GroupedEngine` offers it to its planner."""

from collections.abc import Iterable

import numpy as np

from inference.context import Context
from inference.results.accuracy import Accuracy
from inference.results.marginals import Marginals
from inference.solvers.base import Cost, Problem, Solver
from inference.solvers.grouped.groups import ALGORITHM, Groups


class Grouped(Solver):
    name = ALGORITHM

    def __init__(self, context: Context, groups: Iterable[Iterable[object]]) -> None:
        super().__init__(context)
        self._groups = Groups(context, groups)

    def accuracy(self, problem: Problem) -> Accuracy:
        return self._groups.method

    def cost(self, problem: Problem) -> Cost:
        states = sum(map(self.context.structure.states_of, self._groups.members))
        return Cost(problem.fleet.timeline.size * states, 16 * states)

    def filter(self, problem: Problem, positions: np.ndarray | None) -> Marginals:
        return self._groups.filter(problem.fleet, problem.scopes)
