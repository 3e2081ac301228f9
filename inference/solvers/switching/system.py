"""Turns one part of a network into a switching linear system."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from dbn_engine.internal import Node, require_memory
from inference.compiler.program import Filled, Program, Request
from inference.compiler.scopes import Choice, Density, Scope
from inference.compiler.slots import log_products, values_of
from inference.compiler.structure import Phase, Structure
from inference.context import Context
from inference.emissions.gaussian.normals import square_root
from inference.evidence.fleet import Fleet
from inference.solvers.switching.kalman import Linear, Scratch
from inference.weights import request_for


def switching_parts(
    context: Context, fleet: Fleet, scopes: Iterable[Scope], carried: Sequence[tuple[str, ...]] = ()
) -> list[tuple[Layout, Filled]]:
    """Every continuous variable that matters is read, so that each path through a step knows its CPD."""
    structure, scopes = context.structure, list(scopes)
    kept = [name for group in carried for name in group]
    asked = [scope.name for scope in scopes if isinstance(scope, Density)]
    needed = structure.ancestors([*fleet.observations, *asked, *kept], *Phase)
    components = [Density(name) for name in structure.continuous if name in needed]
    labels = {name: one for name, one in fleet.observations.items() if name in structure.discrete}
    discrete = replace(fleet, observations=labels)
    groups = tuple(own for group in carried if (own := tuple(name for name in group if name in structure.discrete)))
    plain = request_for(structure, discrete, [*components, *scopes], groups)
    compiled = context.compiler.compile(Request(plain.evidence, plain.reads, plain.carried, joined=True))
    return [(Layout(structure, filled.program, kept, context.resources.memory), filled) for filled in compiled]


class Layout:
    """The layout of a system. `fill` gives it numbers. Besides its interface, it carries the variables in `kept`.

    The `inputs` end the slice, as variables with no noise, so that EM gets their moments with those of the others.
    """

    def __init__(self, structure: Structure, program: Program, kept: Sequence[str], memory: int) -> None:
        self.structure, self.program = structure, program
        self.places = {one.name: at for at, one in enumerate(program.request.reads) if isinstance(one, Density)}
        regressors = dict.fromkeys(node for name in self.places for node in structure.regressors(name))
        self.inputs = [node for node in regressors if node.name in structure.inputs]
        remembered = {node.name for node in regressors if node.lag} | set(kept)
        before = [Node(name, 1) for name in self.places if name in remembered]
        self.remembered = (*program.interface, *(node.name for node in before))
        nodes = [*before, *map(Node, self.places), *self.inputs]
        bounds = np.cumsum([0, *(structure.width(node.name) for node in nodes)])
        self.rows = {node: np.arange(bounds[at], bounds[at + 1]) for at, node in enumerate(nodes)}
        self.carried = np.concatenate([np.empty(0, int), *(self.rows[Node(node.name)] for node in before)])
        self.size, self.width = len(self.carried), int(bounds[-1]) - len(self.carried)
        self.paths = program.paths(memory)
        reads = self.paths.groups[:, len(program.evidence) :]
        self.regimes, self.regime = np.unique(reads[:, list(self.places.values())], axis=0, return_inverse=True)
        work = f"{len(self.regimes):,} linear systems of {self.width:,} continuous values"
        require_memory(64 * len(self.regimes) * int(bounds[-1]) ** 2, memory, work, "use fewer states or variables")

    def choices(self, name: str) -> Iterator[tuple[Choice, np.ndarray, np.ndarray]]:
        """Each distribution of a variable, with the regimes that use it and the rows of its inputs."""
        groups = self.regimes[:, list(self.places).index(name)]
        inputs = np.array([self.rows[node][place] for node, place in self.structure.regressor_columns(name)], dtype=int)
        for group, choice in enumerate(self.program.reads[self.places[name]].meaning):
            yield choice, np.flatnonzero(groups == group), inputs[list(choice.columns)]

    def slice_rows(self, name: str) -> np.ndarray:
        return self.rows[Node(name)] - self.size

    def controls(self, fleet: Fleet) -> np.ndarray:
        return np.column_stack([np.ones(fleet.timeline.size), fleet.input_columns(self.inputs)])

    def fill(self, filled: Filled) -> Linear:
        count, size, width = len(self.regimes), self.size, self.width
        controls = 1 + len(self.inputs)
        mean = np.zeros((count, width, controls))
        mean[:, width - len(self.inputs) :, 1:] = np.eye(len(self.inputs))
        weights = np.zeros((count, width, size + width))
        roots = np.zeros((count, width, width))
        for name in self.places:
            own = self.slice_rows(name)
            for choice, regimes, inputs in self.choices(name):
                gaussian = values_of(choice.parameter, filled.overrides)
                mean[regimes[:, None], own, 0] = gaussian.mean[choice.row]
                weights[np.ix_(regimes, own, inputs)] = gaussian.weights[choice.row]
                roots[np.ix_(regimes, own, own)] = square_root(gaussian.cov[choice.row])
        direct = solved = np.concatenate([mean, weights[:, :, :size], roots], axis=2)
        for _ in self.places:  # Substituting parents is exact where solving would round.
            solved = direct + weights[:, :, size:] @ solved
        offset, gain, noise = map(np.ascontiguousarray, np.split(solved, [controls, controls + size], axis=2))
        paths, program, heard = self.paths, self.program, len(self.program.evidence)
        return Linear(
            paths.starts,
            paths.source,
            paths.target,
            log_products(filled.slot_logs, paths.slots),
            self.regime.ravel(),
            np.ascontiguousarray(paths.groups[:, :heard] + program.weight_columns[:-1]),
            np.ascontiguousarray(paths.groups[:, heard:] + program.read_columns[:-1]),
            offset,
            gain,
            noise,
            self.carried,
        )

    def scratch(self) -> Scratch:
        size, rows, states = self.size, self.size + self.width, self.program.states.count
        return Scratch(
            np.zeros((rows, 1 + size + rows)),
            np.zeros(rows),
            np.zeros(1 + size),
            np.zeros((size, 1 + size)),
            np.zeros((size, 2 + size + rows)),
            np.arange(size),
            np.zeros((2, states)),
            np.zeros((2, states, size, 1 + size)),
        )
