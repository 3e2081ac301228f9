"""The likeliest path, and random ones."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from inference.compiler.program import Filled
from inference.compiler.scopes import Density, Grouping, Scope, Value
from inference.context import Context
from inference.emissions import Emissions
from inference.evidence.fleet import Fleet
from inference.kernels.forward_backward import sweep
from inference.kernels.lanes import Logarithmic, Maximal
from inference.kernels.layout import Units
from inference.kernels.threads import interruptibly
from inference.kernels.tracing import trace, walk
from inference.kernels.workspace import allocate
from inference.results.accuracy import EXACT
from inference.solvers.base import Drawn, Problem
from inference.solvers.markov.gaps import sum_over_gaps
from inference.solvers.sparse.passes import Passes, Wanted
from inference.weights import mixtures_of, request_for


def decode(problem: Problem, targets: Collection[str]) -> tuple[dict[Scope, np.ndarray], float]:
    """The Viterbi path, with the components of mixtures summed over unless they are targets."""
    context, fleet = problem.context, problem.fleet
    blends = mixtures_of(context.structure, fleet, targets)
    codes: dict[Scope, np.ndarray] = {}
    log_probability, summed = 0.0, {Value(blend.component) for blend in blends.values()}
    request = request_for(context.structure, fleet, [scope for scope in problem.scopes if scope not in summed])
    evidence = tuple(blends.get(scope.name, scope) for scope in request.evidence)
    for filled in context.compiler.compile(replace(request, evidence=evidence)):
        passes = Passes(context, filled, fleet)
        sum_over_gaps(context.structure, passes.weighted, fleet, targets)
        groups, log_probabilities = _trace(passes, 1, None)
        codes |= dict(zip(filled.program.request.reads, groups[0].T, strict=True))
        log_probability += float(log_probabilities.sum())
    return codes, log_probability


def _trace(passes: Passes, count: int, random: np.random.Generator | None) -> tuple[np.ndarray, np.ndarray]:
    """Groups by path, position and scope, and each unit's total. With no generator, the likeliest path."""
    arithmetic = Maximal() if random is None else Logarithmic()
    chain, evidence, timeline = passes.filled.logarithmic, passes.weighted.logarithmic, passes.timeline
    out, task = passes.outputs(Wanted(smooth=True), with_marginals=False), passes.task(smooth=False)
    work = allocate(arithmetic, passes.shapes(Wanted(smooth=True), out, whole_history=True), None)
    groups = np.empty((count, timeline.size, len(passes.program.reads)), dtype=np.int32)
    for unit, (first, steps) in enumerate(zip(timeline.starts[:-1], timeline.lengths, strict=True)):
        block = Units.of(timeline.starts, np.array([unit]))
        effort = float(steps) * passes.program.work_per_step
        interruptibly(effort, sweep, arithmetic, chain, evidence, block, task, work, out)
        if not out.trusted[unit]:
            passes.check_possible(out)
        last = work.history[steps - 1, :, 0]
        if random is None:
            rows, uniforms = np.array([last.argmax()]), np.empty((0, 0, 0))
        else:
            rows = random.choice(len(last), count, p=np.exp(last))
            uniforms = _uniforms(passes.filled, count, steps, random)
        own = np.empty((count, steps, groups.shape[2]), dtype=np.int32)
        interruptibly(effort + own.size, trace, arithmetic, chain, evidence, block, work, uniforms, rows, own)
        groups[:, first : first + steps] = own
    return groups, passes.log_likelihoods(out)


def _uniforms(filled: Filled, count: int, steps: int, random: np.random.Generator) -> np.ndarray:
    first, stages = filled.program.first_count, len(filled.program.stages)
    return random.random((count, steps, max(first, stages - first)))


def draw_all(problem: Problem, count: int, random: np.random.Generator) -> Drawn:
    context, fleet, scopes = problem.context, problem.fleet, problem.scopes
    groups: dict[Scope, np.ndarray] = {}
    groupings: dict[Scope, Grouping] = {}
    for filled in context.compiler.compile(request_for(context.structure, fleet, scopes)):
        own = _draw(context, filled, fleet, count, random).reshape(count * fleet.timeline.size, -1).T
        groups |= dict(zip(filled.program.request.reads, own, strict=True))
        groupings |= dict(zip(filled.program.request.reads, filled.program.reads, strict=True))
    values = {}
    for scope in (scope for scope in scopes if isinstance(scope, Density)):
        values[scope.name] = np.tile(fleet.values_of(scope.name, context.structure), (count, 1))
        inputs = np.tile(fleet.input_columns(context.structure.regressors(scope.name)), (count, 1))
        Emissions(scope.name, groupings[scope].meaning, {}).fill_gaps(values[scope.name], inputs, groups[scope], random)
    return groups, values, EXACT


def _draw(context: Context, filled: Filled, fleet: Fleet, count: int, random: np.random.Generator) -> np.ndarray:
    if filled.program.evidence:
        return _trace(Passes(context, filled, fleet), count, random)[0]
    groups = np.empty((count, fleet.timeline.size, len(filled.program.reads)), dtype=np.int32)
    uniforms = _uniforms(filled, count, fleet.timeline.size, random)
    interruptibly(float(groups.size) * filled.program.row_count, walk, filled.scaled, uniforms, groups)
    return groups
