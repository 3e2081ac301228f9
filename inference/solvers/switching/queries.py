"""Beliefs, likeliest paths and samples where continuous variables depend on one another."""

from collections.abc import Collection, Iterable, Sequence
from itertools import pairwise

import numpy as np

from inference.compiler.scopes import Grouping, Scope
from inference.context import Context
from inference.evidence.fleet import Fleet
from inference.results.accuracy import EXACT, Accuracy
from inference.results.marginals import Marginals
from inference.results.targets import Moments
from inference.solvers.switching.drift import draw_path
from inference.solvers.switching.filter import SwitchingFilter, observed_steps
from inference.solvers.switching.system import switching_parts

ALGORITHM = "switching linear"


def filters_for(
    context: Context,
    fleet: Fleet,
    scopes: Iterable[Scope],
    carried: Sequence[tuple[str, ...]] = (),
    keeps_best: bool = False,
) -> list[SwitchingFilter]:
    parts = switching_parts(context, fleet, scopes, carried)
    return [SwitchingFilter(layout, filled, fleet, context.resources.memory, keeps_best) for layout, filled in parts]


def worst_method(parts: Iterable[SwitchingFilter]) -> Accuracy:
    return next((solver.method for solver in parts if solver.method != EXACT), EXACT)


def switching_marginals(fleet: Fleet, parts: Sequence[SwitchingFilter], smooth: bool) -> Marginals:
    reads: dict[Scope, tuple[Grouping, np.ndarray]] = {}
    moments: dict[str, Moments] = {}
    for solver in parts:
        sums, program = solver.sums(smooth, with_moments=True), solver.switching.program
        for scope, grouping, (low, high) in zip(
            program.request.reads, program.reads, pairwise(program.read_columns), strict=True
        ):
            reads[scope] = grouping, sums.reads[:, low:high]
        for name in solver.switching.places:
            rows = solver.switching.slice_rows(name) + 1
            scatter = sums.moments[:, rows][:, :, rows]
            moments[name] = Moments(sums.moments[:, rows, 0], scatter / sums.moments[:, :1, :1])
    log_likelihoods = sum((solver.log_likelihoods for solver in parts), np.zeros(len(fleet.timeline.lengths)))
    return Marginals(fleet, reads, log_likelihoods, worst_method(parts), ALGORITHM, moments=moments)


def draw_paths(
    context: Context, fleet: Fleet, scopes: Collection[Scope], count: int, random: np.random.Generator
) -> tuple[dict[Scope, np.ndarray], dict[str, np.ndarray], Accuracy]:
    """By path and step: the group of each scope, and the value of each continuous variable. Then the method."""
    groups: dict[Scope, np.ndarray] = {}
    values: dict[str, np.ndarray] = {}
    parts = filters_for(context, fleet, scopes)
    for solver in parts:
        ((_, track),), switching = solver.tracks(), solver.switching
        last_seen = int(observed_steps(track).max(initial=-1))
        paths = np.zeros((count, len(track.values)), dtype=np.int64)
        slices = np.zeros((*paths.shape, switching.width))
        for own in zip(paths, slices, strict=True):
            draw_path(solver.system, track, last_seen, solver.scratch, random, *own)
        reads = switching.paths.groups[paths.ravel(), len(switching.program.evidence) :]
        groups |= dict(zip(switching.program.request.reads, reads.T, strict=True))
        values |= {name: slices.reshape(paths.size, -1)[:, switching.slice_rows(name)] for name in switching.places}
    return groups, values, worst_method(parts)
