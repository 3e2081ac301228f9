"""Runs the compiled programs of a request over a fleet."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from dbn_engine import ImpossibleEvidenceError
from dbn_engine.internal import require_memory
from inference.compiler.program import Filled, Program, Request
from inference.compiler.scopes import Drive, Named
from inference.compiler.slots import Overrides
from inference.context import Context
from inference.evidence.fleet import Fleet
from inference.results.accuracy import EXACT
from inference.results.marginals import Marginals, Reads
from inference.results.statistics import Statistics
from inference.solvers.sparse.passes import Passes, Solved, Starts, Wanted
from inference.weights import bytes_per_step, driven_runs

ALGORITHM = "compiled"
_BYTES_AT_ONCE = 10**8


def marginals_of(fleet: Fleet, solved: Iterable[tuple[Filled, Solved]]) -> Marginals:
    reads: Reads = {}
    log_likelihoods = np.zeros(len(fleet.timeline.lengths))
    for filled, solution in solved:
        answers = zip(filled.program.reads, solution.reads, strict=True)
        reads |= dict(zip(filled.program.request.reads, answers, strict=True))
        log_likelihoods += solution.log_likelihoods
    return Marginals(fleet, reads, log_likelihoods, EXACT, ALGORITHM)


def solve(
    context: Context, request: Request, fleet: Fleet, wanted: Wanted, starts: Starts | None = None
) -> list[tuple[Filled, Solved]]:
    """Solve each independent part. Of several impossibilities, the earliest is the one reported."""
    solved, errors = [], []
    for filled in context.compiler.compile(request):
        try:
            solved.append((filled, solve_part(context, filled, fleet, wanted, starts)))
        except ImpossibleEvidenceError as error:
            errors.append(error)
    if errors:
        raise min(errors, key=lambda error: error.step)
    return solved


def _steps_at_once(context: Context, program: Program) -> int:
    return min(_BYTES_AT_ONCE, context.resources.memory // 2) // bytes_per_step(program) + 1


def solve_part(context: Context, filled: Filled, fleet: Fleet, wanted: Wanted, starts: Starts | None = None) -> Solved:
    """A large fleet goes in blocks, since the weights of its observations could outgrow its answers."""
    size, program, memory = fleet.timeline.size, filled.program, context.resources.memory
    steps = _steps_at_once(context, program)
    if size <= steps or fleet.timeline.units is None:
        return Passes(context, filled, fleet, starts).solve(wanted)
    kept = np.empty(0, int) if wanted.kept is None else wanted.kept
    needed = 8 * (size * program.read_columns[-1] + len(kept) * program.states.count)
    require_memory(needed, memory, f"the answers at {size:,} steps", "name fewer targets, give fewer units at once")
    reads = [np.empty((size, one.size)) for one in program.reads]
    log_kept = np.empty((len(kept), program.states.count))
    totals, counts = [], []
    for span, block in fleet.blocks(steps):
        is_own = (span.start <= kept) & (kept < span.stop)
        part = Passes(context, filled, block, starts).solve(replace(wanted, kept=kept[is_own] - span.start))
        for whole, own in zip(reads, part.reads, strict=True):
            whole[span] = own
        log_kept[is_own] = part.log_kept
        totals.append(part.log_likelihoods)
        counts.append(part.counts)
    return Solved(np.concatenate(totals), reads, np.sum(counts, axis=0), log_kept)


def expected_statistics(context: Context, fleet: Fleet, programs: list[Program], overrides: Overrides) -> Statistics:
    """The E-step, by smoothing."""
    statistics = Statistics(overrides, EXACT)
    for program in programs:
        filled = program.fill(overrides)
        for _, block in fleet.blocks(_steps_at_once(context, program)):
            solution = Passes(context, filled, block).solve(Wanted(smooth=True, counts=True))
            statistics.log_likelihood += block.total(solution.log_likelihoods)
            statistics.add_draws(program.slots.spread(program.entry_slots, solution.counts))
            for scope, grouping, weights in zip(program.request.reads, program.reads, solution.reads, strict=True):
                assert isinstance(scope, Named)
                if isinstance(scope, Drive):
                    statistics.add_driven(grouping, block, driven_runs(block, grouping), weights)
                else:
                    statistics.add_leaf(scope, program.slots, grouping, block.observations[scope.name], weights)
    return statistics
