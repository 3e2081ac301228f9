"""A solver for networks in which the evidence leaves nothing hidden: each marginal is then the observation itself."""

import numpy as np

from inference.compiler.scopes import Grouping, Value
from inference.results.accuracy import EXACT
from inference.results.marginals import Marginals
from inference.solvers.base import Cost, Solver, UnsuitedError
from inference.solvers.counting import Counts


class Observed(Solver):
    name = "observed"

    def objection(self, problem):
        structure, seen = self.context.structure, problem.fleet.observations
        if structure.continuous or not all(isinstance(scope, Value) for scope in problem.scopes):
            return "takes only discrete variables"
        if not all(name in seen and seen[name].soft is None and seen[name].present.all() for name in structure.names):
            return "needs every variable to be seen at every step"
        return None if len(problem.fleet.timeline.lengths) == 1 else "takes one unit"

    def cost(self, problem):
        return Cost(work=problem.fleet.timeline.size, memory=8 * problem.fleet.timeline.size)

    def filter(self, problem, positions):
        log_likelihood = Counts(self.context, problem.fleet)({}).log_likelihood
        if not np.isfinite(log_likelihood):
            raise UnsuitedError("cannot name the evidence that is impossible")
        marginals = {}
        for scope in problem.scopes:
            size = len(self.context.structure.discrete[scope.name].labels)
            marginals[scope] = Grouping(size, []), np.eye(size)[problem.fleet.observations[scope.name].values]
        return Marginals(problem.fleet, marginals, np.array([log_likelihood]), EXACT, self.name)
