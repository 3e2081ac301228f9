"""The compiled solver: sparse matrices over all the reachable states of the interface."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from dbn_engine import TooLargeError
from inference.compiler.program import Request
from inference.compiler.scopes import Density, Leaf, Scope, learned_drives
from inference.context import Context
from inference.results.accuracy import Accuracy
from inference.results.marginals import Marginals
from inference.results.remaining_life import RemainingLife
from inference.results.statistics import Expectation
from inference.solvers.base import MARGINAL_QUERIES, Cost, Drawn, Problem, Query, Solver
from inference.solvers.markov.gaps import decoding_accuracy
from inference.solvers.markov.planned import passage_from
from inference.solvers.sparse.decoding import decode, draw_all
from inference.solvers.sparse.passes import Wanted
from inference.solvers.sparse.programs import ALGORITHM, expected_statistics, marginals_of, solve
from inference.solvers.sparse.resuming import CompiledChain, CompiledStream
from inference.weights import evidence_scopes

_MODEST_MEMORY = 10**8
_FEW_STEPS = 5000
"""Over so few, finding every reachable state of a large network costs more than it saves."""
_SMALL_CHAIN = 3 * 10**6
"""In bytes. A larger part costs less as one matrix than as a chain of many stages that is used only once."""


@dataclass(eq=False)
class Sparse(Solver):
    name, forced_by = ALGORITHM, "compiled"
    _too_large: dict[tuple[Request, int], str] = field(default_factory=dict)

    def objection(self, problem: Problem) -> str | None:
        return None if problem.query is Query.LONG_RUN else super().objection(problem)

    def cost(self, problem: Problem) -> Cost:
        return Cost(problem.size, 8 * problem.size)

    def prepare(self, problem: Problem) -> dict[str, int]:
        """It is compiled here only where another solver could take over."""
        if problem.query not in (*MARGINAL_QUERIES, Query.LONG_RUN) and not problem.is_explained:
            return {}
        context, request = self._within(problem), problem.request
        if (key := (request, context.compiler.explorer.memory)) in self._too_large:
            raise TooLargeError(self._too_large[key])
        try:
            programs = [filled.program for filled in context.compiler.compile(request)]
        except TooLargeError as error:
            self._too_large[key] = str(error)
            raise
        return {
            "independent parts": len(programs),
            "reachable states": sum(program.states.count for program in programs),
            "entries": sum(len(program.entry_slots) for program in programs),
        }

    def _within(self, problem: Problem) -> Context:
        """With the memory in which compiling comes at a fair price."""
        if problem.query is Query.LONG_RUN:
            return self.context.within(_SMALL_CHAIN)
        if problem.query not in MARGINAL_QUERIES:
            return self.context
        is_modest = problem.fleet.timeline.size <= _FEW_STEPS or problem.is_static
        return self.context.within(_MODEST_MEMORY) if is_modest and problem.method != "compiled" else self.context

    def filter(self, problem: Problem, positions: np.ndarray | None = None) -> Marginals:
        wanted = Wanted(smooth=problem.query is Query.SMOOTH)
        return marginals_of(problem.fleet, solve(self._within(problem), problem.request, problem.fleet, wanted))

    smooth = filter

    def viterbi(self, problem: Problem, targets: Collection[str]) -> tuple[dict[Scope, np.ndarray], float, Accuracy]:
        return *decode(problem, targets), decoding_accuracy(self.context.structure, problem.fleet, targets)

    def sample(self, problem: Problem, count: int, random: np.random.Generator) -> Drawn:
        return draw_all(problem, count, random)

    def first_passage(
        self, problem: Problem, positions: np.ndarray, horizon: int | None, given_survival: bool
    ) -> RemainingLife:
        solved = solve(self.context, problem.request, problem.fleet, Wanted(kept=positions))
        filled, solution = next(part for part in solved if part[0].program.request.carried)
        origins = problem.plan, problem.fleet, positions
        return passage_from(self.context, filled, problem.event, solution.log_kept, origins, horizon, given_survival)

    def chains(self, problem: Problem) -> list[CompiledChain]:
        programs = self._within(problem).compiler.compile(problem.request)
        return [CompiledChain(self.context, filled) for filled in programs]

    def stream(self, problem: Problem, carried: Sequence[tuple[str, ...]]) -> CompiledStream:
        return CompiledStream(self.context, problem.scopes, tuple(carried))

    def e_step(self, problem: Problem) -> Expectation:
        structure = self.context.structure
        scopes = evidence_scopes(structure, problem.fleet.observations)
        leaves = tuple(scope for scope in scopes if isinstance(scope, Leaf | Density))
        drives = learned_drives(structure, problem.fleet.observations)
        programs = [filled.program for filled in self.context.compiler.compile(Request(scopes, (*leaves, *drives)))]
        return partial(expected_statistics, self.context, problem.fleet, programs)
