"""Queries by variable elimination on the unrolled network: any variables, at any steps."""

from bisect import bisect
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from dbn_engine import EvidenceError, Potential
from dbn_engine.internal import Node, Rows
from inference.arguments import whole_number
from inference.compiler.reach import NOTHING
from inference.compiler.scopes import Scope
from inference.compiler.slots import Slots
from inference.compiler.structure import Phase
from inference.context import Context
from inference.elimination import eliminate
from inference.emissions import log_densities_on
from inference.evidence.fleet import Fleet
from inference.evidence.observations import Observations
from inference.kernels.layout import MISSING
from inference.results.accuracy import EXACT
from inference.results.marginals import Marginals
from inference.results.scope_marginals import Marginal, gather_marginals
from inference.results.targets import discrete_node, label_index

ALGORITHM = "elimination"
Dated = tuple[str, int]
"""A variable at a step."""


class Potentials:
    """The potentials of a network and of the evidence on it."""

    def __init__(self, context: Context, fleet: Fleet) -> None:
        self.context, self.structure, self.fleet = context, context.structure, fleet
        self._families: dict[tuple[str, Phase], Potential] = {}
        self._parents: dict[tuple[str, Phase], Rows] = {}

    def joint(self, wanted: Sequence[Dated], positions: Mapping[int, int]) -> tuple[Potential, float]:
        """The distribution of the wanted variables, and the log-likelihood, given the evidence at these steps."""
        seen = [
            (potential, position, name)
            for step, position in positions.items()
            for name in self.fleet.observations
            if (potential := self._evidence(name, step, position)) is not None
        ]
        joint = self._eliminate(wanted, [potential for potential, _, _ in seen], positions)
        if not len(joint):
            heard = [potential for potential, _, _ in seen]
            count = bisect(
                range(len(seen)), False, key=lambda n: not len(self._eliminate([], heard[: n + 1], positions))
            )
            raise self.fleet.timeline.impossible(*seen[count][1:])
        total = float(logsumexp(joint.log_values))
        return replace(joint, log_values=joint.log_values - total), total

    def _eliminate(
        self, wanted: Sequence[Dated], evidence: Sequence[Potential], positions: Mapping[int, int]
    ) -> Potential:
        """Only ancestors of the query and the evidence take part: the other CPDs sum to 1."""
        families: dict[Dated, Potential] = {}
        waiting = [*wanted, *(variable for potential in evidence for variable in potential.sizes)]
        while waiting:
            if (variable := waiting.pop()) not in families:
                families[variable] = _at_step(self._family(variable, positions), variable[1])
                waiting += families[variable].sizes
        return eliminate([*families.values(), *evidence], set(wanted), memory=self.context.resources.memory)

    def _parent_rows(self, name: str, phase: Phase) -> Rows:
        if (name, phase) not in self._parents:
            self._parents[name, phase] = self.context.compiler.parent_rows(name, phase)
        return self._parents[name, phase]

    def _family(self, variable: Dated, positions: Mapping[int, int]) -> Potential:
        name, step = variable
        phase = _phase(step)
        if name in self.structure.driven and self.structure.driven_parts(name, phase):
            if step not in positions:
                raise EvidenceError(f"step {step} needs its inputs, and the evidence ends before it")
            inputs = self.fleet.input_rows(self.structure.inputs_read[phase], np.array([positions[step]]))
            return self._conditional(name, phase, inputs)
        if (name, phase) not in self._families:
            self._families[name, phase] = self._conditional(name, phase, NOTHING)
        return self._families[name, phase]

    def _conditional(self, name: str, phase: Phase, inputs: Rows) -> Potential:
        explorer, rows, slots = self.context.compiler.explorer, self._parent_rows(name, phase), Slots()
        outcomes = explorer.outcomes(name, phase, rows, slots)
        logs = explorer.log_probabilities(name, self.structure.cpd(name, phase), rows, outcomes, slots, inputs)
        return self._potential({**rows.take(outcomes.source).columns, Node(name): outcomes.codes}, logs)

    def _evidence(self, name: str, step: int, position: int) -> Potential | None:
        observations = self.fleet.observations[name]
        value = observations.values[position]
        if name in self.structure.continuous:
            observation = observations.at(position)
            return _at_step(self._density(name, _phase(step), observation), step) if observation.present[0] else None
        if value == MISSING:
            return None
        size = self.structure.size(Node(name))
        weights = np.arange(size) == value if observations.soft is None else observations.soft[value]
        return Potential.from_entries({(name, step): size}, np.arange(size)[:, None], weights)

    def _density(self, name: str, phase: Phase, observation: Observations) -> Potential:
        rows = self._parent_rows(name, phase)
        return self._potential(rows.columns, log_densities_on(self.structure, name, phase, rows, observation))

    def _potential(self, columns: Mapping[Node, np.ndarray], logs: np.ndarray) -> Potential:
        codes = np.array(list(columns.values()), dtype=np.int64).reshape(len(columns), len(logs))
        possible = np.isfinite(logs)
        return Potential({node: self.structure.size(node) for node in columns}, codes[:, possible], logs[possible])


def _phase(step: int) -> Phase:
    return Phase.LATER if step else Phase.FIRST


def _at_step(potential: Potential, step: int) -> Potential:
    return replace(potential, sizes={(node.name, step - node.lag): size for node, size in potential.sizes.items()})


def _codes(potential: Potential, variables: Sequence[Dated]) -> list[np.ndarray]:
    return [potential.codes[list(potential.sizes).index(variable)] for variable in variables]


def joint_query(context: Context, fleet: Fleet, targets: Sequence[object]) -> pd.Series:
    if len(fleet.timeline.lengths) > 1:
        raise EvidenceError("query() takes the evidence of one unit")
    steps = range(fleet.timeline.size)
    return _joint(Potentials(context, fleet), targets, {step: step for step in steps})


def joint_by_case(context: Context, fleet: Fleet, targets: Sequence[object], cases: pd.Index) -> pd.DataFrame:
    """In a static network each row of evidence is a case of its own."""
    unrolled = Potentials(context, fleet)
    joints = [_joint(unrolled, targets, {0: position}) for position in range(fleet.timeline.size)]
    table = pd.concat(joints, axis=1, ignore_index=True).fillna(0.0).T.set_axis(cases)
    table.attrs = {"method": EXACT, "log_likelihood": sum(joint.attrs["log_likelihood"] for joint in joints)}
    return table


def _joint(unrolled: Potentials, targets: Sequence[object], positions: Mapping[int, int]) -> pd.Series:
    context = unrolled.context
    wanted = [_dated(context, target, max(positions, default=0)) for target in targets]
    if not wanted or len(set(wanted)) < len(wanted):
        raise EvidenceError("query() needs one or more distinct variables")
    joint, log_likelihood = unrolled.joint(wanted, positions)
    codes = _codes(joint, wanted)
    asked = zip(targets, wanted, strict=True)
    titles = [f"{name}[{step}]" if isinstance(one, tuple) else name for one, (name, step) in asked]
    order = np.lexsort(codes[::-1])
    index = label_index(context.structure, [name for name, _ in wanted], [column[order] for column in codes], titles)
    result = pd.Series(joint.values[order], index, name="probability")
    if len(wanted) == 1:
        labels = pd.Index(context.structure.discrete[wanted[0][0]].domain.array, name=titles[0])
        result = result.reindex(labels, fill_value=0.0)
    result.attrs.update(method=EXACT, log_likelihood=log_likelihood)
    return result


def _dated(context: Context, target: object, last: int) -> Dated:
    name, step = target if isinstance(target, tuple) and len(target) == 2 else (target, last)
    return discrete_node(context.structure, str(name), may_look_back=False).name, whole_number("a step", step, least=0)


def static_marginals(context: Context, fleet: Fleet, scopes: Iterable[Scope]) -> Marginals:
    """For a network with no interface: each position apart, and one elimination for each scope."""
    unrolled, timeline = Potentials(context, fleet), fleet.timeline
    places = [{min(step, 1): position} for position, step in enumerate(timeline.places[1].tolist())]
    totals = [unrolled.joint([], place)[1] for place in places]
    explorer = context.compiler.explorer
    found = {scope: [_read(unrolled, scope, place) for place in places] for scope in scopes}
    reads = {scope: gather_marginals(explorer, scope, own) for scope, own in found.items()}
    return Marginals(fleet, reads, np.bincount(timeline.places[0], totals, len(timeline.lengths)), EXACT, ALGORITHM)


def _read(unrolled: Potentials, scope: Scope, place: Mapping[int, int]) -> Marginal:
    phase = _phase(*place)
    nodes = scope.nodes_in(unrolled.structure, phase)
    wanted = [(node.name, phase - node.lag) for node in nodes]
    joint = unrolled.joint(wanted, place)[0]
    return Marginal(phase, Rows(dict(zip(nodes, _codes(joint, wanted), strict=True)), len(joint)), joint.values)
