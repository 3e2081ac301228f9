"""The likeliest path, and random ones."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError
from dbn_engine.memory import require_memory
from dbn_engine.rows import Node
from inference.compiler.probes import Blend, Component, Grouping, Probe, Value
from inference.compiler.program import Filled
from inference.compiler.structure import Phase, Structure
from inference.context import Context
from inference.evidence.fleet import Fleet
from inference.evidence.normals import Normals, patterns
from inference.evidence.timeline import Timeline
from inference.hybrid.queries import draw_hybrid, solvers, tally_hybrid
from inference.hybrid.system import is_hybrid
from inference.kernels.lanes import Logarithmic, Maximal
from inference.kernels.layout import Units
from inference.kernels.paths import trace, walk
from inference.kernels.sweep import sweep
from inference.kernels.threads import interruptibly
from inference.kernels.workspace import allocate
from inference.queries.beliefs import request_for
from inference.queries.targets import Targets, discrete_node, target_keys
from inference.results import EXACT, Key, Path, label_column, simulated_from
from inference.solver import Solver, Wanted


def likeliest_path(context: Context, fleet: Fleet, targets: Targets) -> Path:
    structure = context.structure
    keys = target_keys(targets, list(structure.discrete))
    names = [discrete_node(structure, str(key), may_look_back=False).name for key in keys]
    hard_leaves = {name for name, seen in fleet.readings.items() if name in structure.leaves and seen.soft is None}
    decided = (structure.ancestors([*names, *fleet.readings], *Phase) - hard_leaves) | set(names)
    probes = [Value(name) for name in structure.discrete if name in decided]
    if is_hybrid(structure, fleet):
        codes, log_probability, method = _decode_hybrid(context, fleet, probes)
        if method == EXACT and _blends(structure, fleet, names):
            method = "approximate (the components of mixtures are decoded, not summed over)"
    else:
        codes, log_probability, method = _decode(context, fleet, probes, _blends(structure, fleet, names))
    builders: dict[Key, partial[pd.Series]] = {
        name: partial(pd.Series, label_column(structure.discrete[name], codes[Value(name)]), name=name)
        for name in names
    }
    return Path(builders, fleet.timeline, log_probability, method)


def _blends(structure: Structure, fleet: Fleet, targets: Collection[str]) -> dict[str, Blend]:
    """The mixtures: readings with a parent that does nothing else, and is neither seen nor asked for."""
    uses = Counter(node.name for name in structure.names for node in _parents(structure, name))
    return {
        name: Blend(name, node.name)
        for name in structure.continuous.keys() & fleet.readings.keys()
        for node in sorted(_parents(structure, name))
        if uses[node.name] == 1 and not node.lag and node.name not in (*targets, *fleet.readings)
    }


def _parents(structure: Structure, name: str) -> set[Node]:
    return {node for phase in Phase for node in structure.parents(name, phase)}


def _decode(
    context: Context, fleet: Fleet, probes: Sequence[Value], blends: Mapping[str, Blend]
) -> tuple[dict[Probe, np.ndarray], float, str]:
    codes: dict[Probe, np.ndarray] = {}
    log_probability, summed = 0.0, {blend.component for blend in blends.values()}
    request = request_for(context.structure, fleet, [probe for probe in probes if probe.name not in summed])
    evidence = tuple(blends.get(probe.name, probe) for probe in request.evidence)
    for filled in context.compiler.compile(replace(request, evidence=evidence)):
        groups, log_probabilities = _trace(context.solver(filled, fleet), 1, None)
        codes |= dict(zip(filled.program.request.reads, groups[0].T, strict=True))
        log_probability += float(log_probabilities.sum())
    return codes, log_probability, EXACT


def _decode_hybrid(
    context: Context, fleet: Fleet, probes: Sequence[Probe]
) -> tuple[dict[Probe, np.ndarray], float, str]:
    tallies = tally_hybrid(fleet, solvers(context, fleet, probes, keeps_best=True), smooth=True)
    codes = {probe: tallies.reads[probe][1].argmax(axis=1) for probe in probes}
    return codes, float(tallies.log_likelihoods.sum()), tallies.method


def _trace(solver: Solver, count: int, random: np.random.Generator | None) -> tuple[np.ndarray, np.ndarray]:
    """Groups by path, position and probe, and each unit's total. With no generator, the likeliest path."""
    arithmetic = Maximal() if random is None else Logarithmic()
    chain, evidence, timeline = solver.filled.logarithmic, solver.weighted.logarithmic, solver.timeline
    out, task = solver.outputs(Wanted(smooth=True), tallied=False), solver.task(smooth=False)
    work = allocate(arithmetic, solver.shapes(Wanted(smooth=True), out, whole_history=True), None)
    groups = np.empty((count, timeline.size, len(solver.program.reads)), dtype=np.int32)
    for unit, (first, steps) in enumerate(zip(timeline.starts[:-1], timeline.lengths, strict=True)):
        block = Units.of(timeline.starts, np.array([unit]))
        effort = float(steps) * solver.program.work_per_step
        interruptibly(effort, sweep, arithmetic, chain, evidence, block, task, work, out)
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
        interruptibly(effort + own.size, trace, arithmetic, chain, evidence, block, work, uniforms, rows, own)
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
    if is_hybrid(structure, fleet, probes.values()):
        groups, values, method = draw_hybrid(context, fleet, probes.values(), count, random)
    else:
        (groups, values), method = _draw_all(context, fleet, probes.values(), count, random), EXACT
    columns: dict[str, np.ndarray] = {}
    for name, probe in probes.items():
        if name in structure.discrete:
            columns[name] = label_column(structure.discrete[name], groups[probe])
        else:
            columns |= dict(zip(structure.continuous[name].columns, values[name].T, strict=True))
    frame = pd.DataFrame(columns, Timeline.of_steps([steps] * count, pd.RangeIndex(count, name="unit")).index())
    frame.attrs["method"] = simulated_from(method)
    return frame


def _draw_all(
    context: Context, fleet: Fleet, probes: Collection[Probe], count: int, random: np.random.Generator
) -> tuple[dict[Probe, np.ndarray], dict[str, np.ndarray]]:
    groups: dict[Probe, np.ndarray] = {}
    groupings: dict[Probe, Grouping] = {}
    for filled in context.compiler.compile(request_for(context.structure, fleet, probes)):
        own = _draw(context, filled, fleet, count, random).reshape(count * fleet.timeline.size, -1).T
        groups |= dict(zip(filled.program.request.reads, own, strict=True))
        groupings |= dict(zip(filled.program.request.reads, filled.program.reads, strict=True))
    continuous = (probe for probe in probes if isinstance(probe, Component))
    return groups, {one.name: _draw_values(one.name, groupings[one], groups[one], fleet, random) for one in continuous}


def _draw(context: Context, filled: Filled, fleet: Fleet, count: int, random: np.random.Generator) -> np.ndarray:
    if filled.program.evidence:
        return _trace(context.solver(filled, fleet), count, random)[0]
    groups = np.empty((count, fleet.timeline.size, len(filled.program.reads)), dtype=np.int32)
    interruptibly(
        float(groups.size) * filled.program.row_count,
        walk,
        filled.scaled,
        _uniforms(filled, count, fleet.timeline.size, random),
        groups,
    )
    return groups


def _draw_values(
    name: str, grouping: Grouping, groups: np.ndarray, fleet: Fleet, random: np.random.Generator
) -> np.ndarray:
    normals = Normals.of(name, grouping.meaning, {})
    values = np.full((len(groups), normals.mean.shape[1]), np.nan)
    if name in fleet.readings:
        values[:] = np.tile(fleet.readings[name].values, (len(groups) // fleet.timeline.size, 1))
    for rows, seen in list(patterns(values)):
        places = np.arange(len(values))[rows]
        for group in np.unique(groups[rows]) if not seen.all() else ():
            own = places[groups[rows] == group]
            (mean,), (cov,) = normals.take(group).expect(values[own], seen)
            noise = random.multivariate_normal(np.zeros(len(cov)), cov, len(own), check_valid="ignore")
            values[own] = mean + noise * ~seen
    return values
