"""Compiled steps that start from a given belief: those of a stream, and the one step of a long run."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import reduce
from operator import matmul

import numpy as np

from inference.compiler.program import Filled, Request
from inference.compiler.scopes import Scope
from inference.compiler.structure import Phase
from inference.context import Context
from inference.evidence.fleet import Fleet
from inference.results.marginals import Marginals, Reads
from inference.solvers.markov.transient import step_graph
from inference.solvers.sparse.passes import Passes, Starts, Wanted
from inference.solvers.sparse.programs import marginals_of, solve
from inference.weights import request_for


@dataclass(frozen=True)
class Resumable:
    """A filter whose caller keeps the belief about each of the `carried` groups of variables."""

    context: Context
    scopes: Collection[Scope]
    carried: tuple[tuple[str, ...], ...]

    def parts(self) -> list[Filled]:
        return self.context.compiler.compile(Request(carried=self.carried))

    def filter(self, fleet: Fleet, starts: Starts | None) -> tuple[Marginals, dict[tuple[str, ...], np.ndarray]]:
        """The marginals of these steps, and the beliefs after the last."""
        request = request_for(self.context.structure, fleet, self.scopes, self.carried)
        solved = solve(self.context, request, fleet, Wanted(kept=fleet.timeline.ends, in_logarithms=True), starts)
        beliefs = {part.program.interface: solution.log_kept[0] for part, solution in solved if part.program.interface}
        return marginals_of(fleet, solved), beliefs


class CompiledChain:
    def __init__(self, context: Context, filled: Filled) -> None:
        self.context, self.filled, stages = context, filled, filled.matrices(Phase.LATER)
        self.graph, self.stage_count, self.state_count = step_graph(stages), len(stages), filled.program.states.count
        self.start = np.zeros(self.graph.shape[0])
        self.start[: self.state_count] = reduce(matmul, filled.matrices(Phase.FIRST), np.ones(1))

    def read(self, shares: np.ndarray) -> Reads:
        program = self.filled.program
        with np.errstate(divide="ignore"):
            starts = {program.interface: np.log(shares)}
            solution = Passes(self.context, self.filled, Fleet.blank(1), starts).solve(Wanted())
        return dict(zip(program.request.reads, zip(program.reads, solution.reads, strict=True), strict=True))
