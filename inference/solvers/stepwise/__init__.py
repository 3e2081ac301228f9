"""The stepwise solver: the compiler's plan of moves, made on the rows that hold mass and with nothing compiled."""

import numpy as np

from inference.compiler.program import Request
from inference.results.accuracy import EXACT
from inference.results.marginals import Marginals
from inference.results.scope_marginals import gather_marginals
from inference.solvers.base import Cost, Problem, Query, Solver
from inference.solvers.stepwise.flat_chain import FlatChain
from inference.solvers.stepwise.stepper import Stepper
from inference.solvers.stepwise.walk import walk_fleet

_WORK_PER_ROW = 30


class Stepwise(Solver):
    name, forced_by, knows_size = "stepwise", "stepwise", False

    def objection(self, problem: Problem) -> str | None:
        if problem.query is Query.LONG_RUN:
            return None
        if problem.is_static and problem.method != self.forced_by:
            return "gains nothing on a network with no interface"
        return super().objection(problem)

    def cost(self, problem: Problem) -> Cost:
        return Cost(_WORK_PER_ROW * problem.size, 16 * problem.size)

    def filter(self, problem: Problem, positions: np.ndarray | None = None) -> Marginals:
        explorer = self.context.compiler.explorer
        found, log_likelihoods = walk_fleet(problem, Stepper(explorer), 1)
        reads = {scope: gather_marginals(explorer, scope, own) for scope, own in found.items()}
        return Marginals(problem.fleet, reads, log_likelihoods, EXACT, self.name)

    smooth = filter  # The walk reads from the problem which of the two is asked.

    def chains(self, problem: Problem) -> list[FlatChain]:
        request = Request(reads=tuple(dict.fromkeys(problem.scopes)))
        return [FlatChain(self.context, part) for part in self.context.compiler.split(request)]
