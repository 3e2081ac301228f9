"""Checks the values of a network's inputs, and warns where its sojourn times cannot follow them."""

import warnings
from collections.abc import Iterator

import numpy as np

from dbn_engine import EvidenceError, Geometric, Weibull
from dbn_engine.internal import NEGLIGIBLE, Duration, Node, Regression, callers_level, warn_of_tail
from inference.compiler.driven import inputs_of
from inference.compiler.slots import Overrides, values_of
from inference.compiler.structure import Phase, Structure
from inference.evidence.fleet import Fleet


def require_inputs(structure: Structure, fleet: Fleet) -> None:
    """Each input needs a value at every step that reads it."""
    for phase in Phase if structure.inputs else ():
        positions = np.flatnonzero(fleet.phases == phase)
        for node in structure.inputs_read[phase] if len(positions) else ():
            if node.name not in fleet.inputs:
                raise EvidenceError(f"the input {node.name!r} is not given; the evidence needs its value at each step")
            if len(gaps := positions[np.isnan(fleet.input_rows([node], positions).columns[node])]):
                raise EvidenceError(
                    f"{fleet.timeline.describe(max(gaps[0] - node.lag, 0))}: the input {node.name!r} has no value, "
                    "and an input is always given; fill its gaps, for instance with ffill()"
                )


def warn_of_changes(structure: Structure, fleet: Fleet) -> None:
    for name, view in structure.accelerated if structure.is_dynamic else ():
        read = [node.name for node in inputs_of(view.regression)]
        if view.age is None and (changed := next(filter(fleet.changes, read), None)):
            warnings.warn(
                f"{name}: a sojourn's length is drawn under the inputs of its first step, so later changes of "
                f"{changed!r} do not reach it; for a hazard that follows them, use Accelerated(...).ends(age)",
                stacklevel=callers_level(),
            )


def warn_of_tails(structure: Structure, fleet: Fleet, steps: float) -> None:
    for message in dict.fromkeys(cut_tails(structure, fleet, steps, {})):
        warn_of_tail(message, callers_level())


def cut_tails(structure: Structure, fleet: Fleet, steps: float, overrides: Overrides) -> Iterator[str]:
    """A remark on each accelerated sojourn time that may outlast its counter, within so many steps."""
    for name, view in structure.accelerated:
        cap = structure.size(Node(name) if view.age is None else view.age.node)
        if (view.age is not None and steps <= cap) or not len(inputs := given_inputs(view.regression, fleet)):
            continue
        values = values_of(view.regression.parameter, overrides)
        slowest = np.exp((inputs @ values.weights.T).min(axis=0))
        beyond = [one.survival(cap * speed) for one, speed in zip(values.durations, slowest, strict=True)]
        tails = np.where([view.age is None or _ages(one) for one in values.durations], beyond, 0.0)
        if tails.max() > NEGLIGIBLE:
            effect = "those sojourns end at the cap" if view.age is None else "its hazard then stays as it is"
            yield (
                f"{name}: under the slowest inputs, {values.durations[tails.argmax()]} outlasts the cap of {cap} steps "
                f"with probability {tails.max():.3g}; {effect}"
            )


def given_inputs(regression: Regression, fleet: Fleet) -> np.ndarray:
    """Its inputs in each run of steps where they are known."""
    nodes = inputs_of(regression)
    rows = fleet.input_rows(nodes, fleet.input_runs(nodes))
    is_known = np.logical_and.reduce([~np.isnan(column) for column in rows.columns.values()])
    return regression.input_values(rows if is_known.all() else rows.take(np.flatnonzero(is_known)))


def _ages(duration: Duration) -> bool:
    return not isinstance(duration, Geometric) and not (isinstance(duration, Weibull) and duration.shape == 1)
