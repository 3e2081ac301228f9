"""A network's CPDs by phase, and the graph questions that the compiler asks of it."""

from collections.abc import Iterable, Sequence
from enum import IntEnum
from functools import cached_property
from math import prod
from typing import cast

import networkx as nx
import numpy as np
import pandas as pd

from dbn_engine import DBN, Gaussian, ModelError
from dbn_engine.internal import CPD, Continuous, ContinuousCPD, Discrete, Node, Reference, Rows, naming, row_keys


class Phase(IntEnum):
    FIRST = 0
    LATER = 1


class Structure:
    def __init__(self, network: DBN) -> None:
        self.names = list(network.variables)
        self.discrete = {name: one for name, one in network.variables.items() if isinstance(one, Discrete)}
        self.continuous = {name: one for name, one in network.variables.items() if isinstance(one, Continuous)}
        self.utilities = dict(network.utilities)
        self._cpds = {name: cast(list[CPD], [node.initial, node.law]) for name, node in network.nodes.items()}
        self._columns: dict[str, pd.Index] = {}
        self._refuse_continuous_conditions()
        parents = {node for name in self.names for phase in Phase for node in self.parents(name, phase)}
        self.leaves = set(self.names) - {node.name for node in parents}
        self.interface = {node.name for name in self._cpds for node in self.parents(name, Phase.LATER) if node.lag}

    def _refuse_continuous_conditions(self) -> None:
        for name, cpds in self._cpds.items():
            for cpd in (part for whole in cpds for part in whole.walk() if not isinstance(part, ContinuousCPD)):
                for part in (cpd, *cpd.parts) if any(cpd is whole for whole in cpds) else cpd.parts:
                    if isinstance(part, Reference) and part.node.name in self.continuous:
                        with naming(name):
                            raise ModelError(
                                f"it uses the continuous variable '{part}', which can only be the parent of a "
                                f"Gaussian; make {part.node.name!r} discrete"
                            )

    @property
    def is_dynamic(self) -> bool:
        return any(node.lag for cpds in self._cpds.values() for node in cpds[Phase.LATER].references)

    @cached_property
    def joint_states(self) -> float:
        """The number of joint values of the discrete interface, whether or not they can be reached."""
        return min(prod(float(self.size(Node(name))) for name in self.interface if name in self.discrete), 1e100)

    @property
    def has_like_steps(self) -> bool:
        """Whether every variable has at step 0 its CPD of the later steps, so that each step is a case of its own."""
        return all(self.cpd(name, Phase.FIRST) is self.cpd(name, Phase.LATER) for name in self.names)

    def cpd(self, name: str, phase: Phase) -> CPD:
        return self._cpds[name][phase]

    def parts(self, name: str) -> list[CPD]:
        """Of its CPDs in both phases, with those themselves."""
        return [part for cpd in self._cpds[name] for part in cpd.walk()]

    def gaussian(self, name: str, phase: Phase) -> Gaussian | None:
        """For the algorithms that rest on linear Gaussian algebra: the CPD, if it is one."""
        cpd = self.cpd(name, phase)
        return cpd if isinstance(cpd, Gaussian) else None

    @cached_property
    def not_gaussian(self) -> list[str]:
        """The continuous variables that can follow another distribution."""
        parts = ((name, part) for name in self.continuous for part in self.parts(name))
        return [name for name, part in parts if part.parameter is not None and not isinstance(part, Gaussian)]

    def parents(self, name: str, phase: Phase) -> tuple[Node, ...]:
        """The discrete ones."""
        return tuple(node for node in self.cpd(name, phase).references if node.name in self.discrete)

    def inputs(self, name: str) -> tuple[Node, ...]:
        """The continuous parents, in either phase."""
        nodes = (node for cpd in self._cpds[name] for node in cpd.references if node.name in self.continuous)
        return tuple(dict.fromkeys(nodes))

    def input_columns(self, name: str) -> list[tuple[Node, int]]:
        """Each component of each input."""
        return [(node, place) for node in self.inputs(name) for place in range(self.width(node.name))]

    def width(self, name: str) -> int:
        return len(self.continuous[name].columns)

    def columns_of(self, name: str) -> pd.Index:
        """The labels of a discrete variable. Making the index would take much of a small query's time."""
        if name not in self._columns:
            self._columns[name] = pd.Index(self.discrete[name].domain.array, name=name)
        return self._columns[name].view()

    def size(self, node: Node) -> int:
        return len(self.discrete[node.name].domain)

    def keys(self, rows: Rows, nodes: Sequence[Node]) -> np.ndarray:
        return row_keys([rows.columns[node] for node in nodes], [self.size(node) for node in nodes], rows.count)

    def in_order(self, names: Iterable[str]) -> tuple[str, ...]:
        wanted = set(names)
        return tuple(name for name in self.names if name in wanted)

    def ancestors(self, names: Iterable[str], *phases: Phase) -> set[str]:
        """These variables and all that they depend on, in either slice, through the CPDs of these phases."""
        found = set(names)
        waiting = list(found)
        while waiting:
            child = waiting.pop()
            new = {node.name for phase in phases for node in self.cpd(child, phase).references} - found
            found |= new
            waiting += new
        return found

    def independent_parts(self, groups: Sequence[Iterable[str]]) -> list[list[int]]:
        """Partition the groups of variables, by number, into sets with no ancestor in common."""
        graph = nx.empty_graph(len(groups))
        graph.add_edges_from((number, name) for number, group in enumerate(groups) for name in group)
        for name in self.ancestors((name for name in graph if isinstance(name, str)), *Phase):
            graph.add_edges_from((name, node.name) for cpd in self._cpds[name] for node in cpd.references)
        parts = nx.connected_components(graph)
        return sorted(sorted(number for number in part if isinstance(number, int)) for part in parts)
