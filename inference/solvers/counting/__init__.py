"""The E-step by plain counting, where nothing discrete is hidden."""

from contextlib import suppress

import numpy as np

from dbn_engine import ModelError
from inference.compiler.structure import Phase
from inference.kernels.layout import MISSING
from inference.results.statistics import Expectation
from inference.solvers.base import Cost, Problem, Solver, UnsuitedError
from inference.solvers.counting.counts import Counts


class Counting(Solver):
    name = "counting"

    def objection(self, problem: Problem) -> str | None:
        structure, observations = self.context.structure, problem.fleet.observations
        for name in structure.ancestors(observations, *Phase) & structure.discrete.keys():
            if name not in observations or observations[name].soft is not None or MISSING in observations[name].values:
                return f"needs {name!r} to be seen at every step"
        return super().objection(problem)

    def cost(self, problem: Problem) -> Cost:
        return Cost(problem.fleet.timeline.size, 8 * problem.fleet.timeline.size)

    def e_step(self, problem: Problem) -> Expectation:
        with suppress(ModelError):  # Impossible data can lead to a row that no table covers.
            counts = Counts(self.context, problem.fleet)
            if np.isfinite(counts({}).log_likelihood):
                return counts
        raise UnsuitedError("cannot name the evidence that is impossible")
