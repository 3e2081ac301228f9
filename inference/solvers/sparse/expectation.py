"""The E-step: by smoothing."""

from inference.compiler.program import Request
from inference.compiler.scopes import Density, Leaf, Named
from inference.compiler.slots import Overrides
from inference.context import Context
from inference.evidence.fleet import Fleet
from inference.results.accuracy import EXACT
from inference.results.statistics import Statistics
from inference.solvers.sparse.passes import Wanted
from inference.solvers.sparse.programs import solve_part
from inference.weights import evidence_scopes


class Smoothing:
    def __init__(self, context: Context, fleet: Fleet) -> None:
        self.context, self.fleet = context, fleet
        scopes = evidence_scopes(context.structure, fleet.observations)
        leaves = tuple(scope for scope in scopes if isinstance(scope, Leaf | Density))
        self.programs = [filled.program for filled in context.compiler.compile(Request(scopes, leaves))]

    def __call__(self, overrides: Overrides) -> Statistics:
        statistics = Statistics(overrides, EXACT)
        for program in self.programs:
            filled = program.fill(overrides)
            solution = solve_part(self.context, filled, self.fleet, Wanted(smooth=True, counts=True))
            statistics.log_likelihood += float(solution.log_likelihoods.sum())
            statistics.add_draws(program.slots.spread(program.entry_slots, solution.counts))
            for scope, grouping, weights in zip(program.request.reads, program.reads, solution.reads, strict=True):
                assert isinstance(scope, Named)
                statistics.add_leaf(scope, program.slots, grouping, self.fleet.observations[scope.name], weights)
        return statistics
