"""The likeliest path, and random ones."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError
from dbn_engine.memory import require_memory
from inference.compiler.probes import Component, Grouping, Probe, Value
from inference.compiler.program import Filled
from inference.compiler.structure import Phase
from inference.context import Context
from inference.evidence.fleet import Fleet
from inference.evidence.normals import Normals, patterns
from inference.evidence.timeline import Timeline
from inference.kernels.lanes import Logarithmic, Maximal
from inference.kernels.layout import Units
from inference.kernels.paths import trace, walk
from inference.kernels.sweep import sweep
from inference.kernels.workspace import allocate
from inference.queries.beliefs import request_for
from inference.queries.targets import Targets, discrete_node, target_keys
from inference.results import SIMULATED, Key, Path, label_column
from inference.solver import Solver, Wanted


def likeliest_path(context: Context, fleet: Fleet, targets: Targets) -> Path:
    structure = context.structure
    keys = target_keys(targets, list(structure.discrete))
    names = [discrete_node(structure, str(key), may_look_back=False).name for key in keys]
    hard_leaves = {name for name, seen in fleet.readings.items() if name in structure.leaves and seen.soft is None}
    decided = (structure.ancestors([*names, *fleet.readings], *Phase) - hard_leaves) | set(names)
    request = request_for(structure, fleet, map(Value, structure.in_order(decided)))
    codes: dict[Probe, np.ndarray] = {}
    log_probability = 0.0
    for filled in context.compiler.compile(request):
        groups, log_probabilities = _trace(context.solver(filled, fleet), 1, None)
        codes |= dict(zip(filled.program.request.reads, groups[0].T, strict=True))
        log_probability += float(log_probabilities.sum())
    builders: dict[Key, partial[pd.Series]] = {
        name: partial(pd.Series, label_column(structure.discrete[name], codes[Value(name)]), name=name)
        for name in names
    }
    return Path(builders, fleet.timeline, log_probability)


def _trace(solver: Solver, count: int, random: np.random.Generator | None) -> tuple[np.ndarray, np.ndarray]:
    """Groups by path, position and probe, and each unit's total. With no generator, the likeliest path."""
    arithmetic = Maximal() if random is None else Logarithmic()
    chain, evidence, timeline = solver.filled.logarithmic, solver.weighted.logarithmic, solver.timeline
    shapes, out = solver.prepare(Wanted(smooth=True), tallied=False)
    work, task = allocate(arithmetic, shapes, None), solver.logarithmic_task(False)
    groups = np.empty((count, timeline.size, len(solver.program.reads)), dtype=np.int32)
    for unit, (first, steps) in enumerate(zip(timeline.starts[:-1], timeline.lengths, strict=True)):
        block = Units.of(timeline.starts, np.array([unit]))
        sweep(arithmetic, chain, evidence, block, task, work, out)
        if not out.trusted[unit]:
            solver.check_possible(out)
        last = work.history[steps - 1, :, 0]
        if random is None:
            rows, uniforms = np.array([last.argmax()]), np.empty((0, 0, 0))
        else:
            rows, uniforms = (
                random.choice(len(last), count, p=np.exp(last)),
                _uniforms(solver.filled, count, steps, random),
            )
        own = np.empty((count, steps, groups.shape[2]), dtype=np.int32)
        trace(arithmetic, chain, evidence, block, work, uniforms, rows, own)
        groups[:, first : first + steps] = own
    return groups, solver.log_likelihoods(out)


def _uniforms(filled: Filled, count: int, steps: int, random: np.random.Generator) -> np.ndarray:
    first, stages = filled.program.first_count, len(filled.program.stages)
    return random.random((count, steps, max(first, stages - first)))


def sample_paths(context: Context, fleet: Fleet, count: int, random: np.random.Generator) -> pd.DataFrame:
    """Paths of every variable over the steps of one unit's evidence."""
    structure, steps = context.structure, fleet.timeline.size
    if len(fleet.timeline.lengths) > 1:
        raise EvidenceError("sample() takes the evidence of one unit")
    require_memory(
        32 * count * steps * (len(structure.names) + 1),
        context.resources.memory,
        f"a sample of {count * steps:,} steps",
        "draw fewer units at once",
    )
    probes = {name: Value(name) if name in structure.discrete else Component(name) for name in structure.names}
    drawn: dict[Probe, tuple[Grouping, np.ndarray]] = {}
    for filled in context.compiler.compile(request_for(structure, fleet, probes.values())):
        groups = _draw(context, filled, fleet, count, random).reshape(count * steps, -1).T
        drawn |= dict(zip(filled.program.request.reads, zip(filled.program.reads, groups, strict=True), strict=True))
    columns: dict[str, np.ndarray] = {}
    for name, probe in probes.items():
        columns |= _columns(context, name, *drawn[probe], fleet, random)
    frame = pd.DataFrame(columns, Timeline.of_steps([steps] * count, pd.RangeIndex(count, name="unit")).index())
    frame.attrs["method"] = SIMULATED
    return frame


def _draw(context: Context, filled: Filled, fleet: Fleet, count: int, random: np.random.Generator) -> np.ndarray:
    if filled.program.evidence:
        return _trace(context.solver(filled, fleet), count, random)[0]
    groups = np.empty((count, fleet.timeline.size, len(filled.program.reads)), dtype=np.int32)
    walk(filled.scaled, _uniforms(filled, count, fleet.timeline.size, random), groups)
    return groups


def _columns(
    context: Context,
    name: str,
    grouping: Grouping,
    groups: np.ndarray,
    fleet: Fleet,
    random: np.random.Generator,
) -> Mapping[str, np.ndarray]:
    if name in context.structure.discrete:
        return {name: label_column(context.structure.discrete[name], groups)}
    components, normals = context.structure.continuous[name].columns, Normals.of(name, grouping.meaning, {})
    values = np.full((len(groups), len(components)), np.nan)
    if name in fleet.readings:
        values[:] = np.tile(fleet.readings[name].values, (len(groups) // fleet.timeline.size, 1))
    for rows, seen in list(patterns(values)):
        places = np.arange(len(values))[rows]
        for group in np.unique(groups[rows]) if not seen.all() else ():
            own = places[groups[rows] == group]
            mean, cov = normals.complete(group, values[own], seen)
            noise = random.multivariate_normal(np.zeros(len(cov)), cov, len(own), check_valid="ignore")
            values[own] = mean + noise * ~seen
    return dict(zip(components, values.T, strict=True))
