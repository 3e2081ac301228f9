"""The particle filter: the stepwise walk, with one outcome drawn for each row."""

import numpy as np

from dbn_engine import EvidenceError, ImpossibleEvidenceError
from inference.arguments import generator
from inference.results.accuracy import SIMULATED, Accuracy
from inference.results.marginals import Marginals
from inference.results.scope_marginals import gather_marginals
from inference.solvers.base import Cost, Problem, Solver
from inference.solvers.particles.sampler import Sampler
from inference.solvers.stepwise.walk import walk_fleet

REPLICATES = 10
"""Independent simulations, whose spread gives the standard error."""
_WORK_PER_PARTICLE = 30


class Particles(Solver):
    name, forced_by = "simulation", "simulation"

    def accuracy(self, problem: Problem) -> Accuracy:
        return SIMULATED

    def cost(self, problem: Problem) -> Cost:
        return Cost(_WORK_PER_PARTICLE * self.samples * problem.fleet.timeline.size, 16 * self.samples)

    def prepare(self, problem: Problem) -> dict[str, int]:
        return {"particles": self.samples}

    def filter(self, problem: Problem, positions: np.ndarray | None) -> Marginals:
        return self._marginals(problem, smooth=False)

    def smooth(self, problem: Problem) -> Marginals:
        return self._marginals(problem, smooth=True)

    def _marginals(self, problem: Problem, smooth: bool) -> Marginals:
        explorer, particles = self.context.compiler.explorer, -(-self.samples // REPLICATES)
        sampler, fleet = Sampler(explorer, particles, generator(self.seed)), problem.fleet
        try:
            runs = [
                walk_fleet(self.context, sampler, particles, fleet, problem.scopes, smooth) for _ in range(REPLICATES)
            ]
        except ImpossibleEvidenceError as error:
            raise EvidenceError(
                f"no simulated path fits what is seen of {error.variable!r} at step {error.step}"
                f"{'' if error.unit is None else f' of unit {error.unit!r}'}: it is impossible, or needs more samples"
            ) from None
        reads, replicates = {}, {}
        for scope in runs[0][0]:
            grouping, probabilities = gather_marginals(explorer, scope, [one for run in runs for one in run[0][scope]])
            replicates[scope] = probabilities.reshape(REPLICATES, -1, grouping.size)
            reads[scope] = grouping, replicates[scope].mean(axis=0)
        log_likelihoods = np.logaddexp.reduce([run[1] for run in runs]) - np.log(REPLICATES)
        return Marginals(fleet, reads, log_likelihoods, SIMULATED, self.name, replicates)
