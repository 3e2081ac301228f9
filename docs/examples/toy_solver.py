"""A solver for networks in which the evidence leaves nothing hidden: each marginal is then the observation itself."""

import numpy as np

from inference.compiler.probes import Grouping, Value
from inference.results.accuracy import EXACT
from inference.results.marginals import Marginals
from inference.solvers.base import Cost, Solver, UnsuitedError
from inference.solvers.counting.counts import Counts


class Observed(Solver):
    name = "observed"

    def objection(self, problem):
        structure, seen = self.context.structure, problem.fleet.readings
        if structure.continuous or not all(isinstance(probe, Value) for probe in problem.probes):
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
        for probe in problem.probes:
            size = len(self.context.structure.discrete[probe.name].labels)
            marginals[probe] = Grouping(size, []), np.eye(size)[problem.fleet.readings[probe.name].values]
        return Marginals(problem.fleet, marginals, np.array([log_likelihood]), EXACT, self.name)
