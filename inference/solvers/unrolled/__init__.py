"""Variable elimination on the unrolled network."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from inference.results.marginals import Marginals
from inference.solvers.base import Cost, Problem, Query, Solver
from inference.solvers.unrolled.potentials import ALGORITHM, joint_by_case, joint_query, static_marginals

_WORK_PER_ROW = 100


class Unrolled(Solver):
    name, knows_size = ALGORITHM, False

    def objection(self, problem: Problem) -> str | None:
        if problem.query is not Query.JOINT and not problem.is_static:
            return "would unroll the whole network again for each step"
        return super().objection(problem)

    def cost(self, problem: Problem) -> Cost:
        return Cost(_WORK_PER_ROW * problem.size, 16 * problem.size)

    def filter(self, problem: Problem, positions: np.ndarray | None = None) -> Marginals:
        return static_marginals(self.context, problem.fleet, problem.scopes)

    smooth = filter  # With no interface, later evidence tells nothing of a step.

    def joint(self, problem: Problem, targets: Sequence[object], cases: pd.Index | None) -> Any:
        if cases is None:
            return joint_query(self.context, problem.fleet, targets)
        return joint_by_case(self.context, problem.fleet, targets, cases)
