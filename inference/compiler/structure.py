"""A network's laws by phase, and the graph questions that the compiler asks of it."""

from collections.abc import Iterable, Sequence
from enum import IntEnum

import networkx as nx
import numpy as np

from dbn_engine import DBN, ModelError
from dbn_engine.laws.base import Law
from dbn_engine.network import naming
from dbn_engine.rows import Node, Rows, row_keys
from dbn_engine.variables import Continuous, Discrete


class Phase(IntEnum):
    FIRST = 0
    LATER = 1


class Structure:
    def __init__(self, network: DBN) -> None:
        self.names = list(network.variables)
        self.discrete = {name: one for name, one in network.variables.items() if isinstance(one, Discrete)}
        self.continuous = {name: one for name, one in network.variables.items() if isinstance(one, Continuous)}
        self.utilities = dict(network.utilities)
        self._laws = {
            name: [law for law in (node.initial, node.law) if law is not None] for name, node in network.nodes.items()
        }
        self._refuse_continuous_parents()
        parents = {node for name in self.names for phase in Phase for node in self.parents(name, phase)}
        self.leaves = set(self.names) - {node.name for node in parents}
        self.interface = {node.name for name in self._laws for node in self.parents(name, Phase.LATER) if node.lag}

    def _refuse_continuous_parents(self) -> None:
        for name, laws in self._laws.items():
            for node in (node for law in laws for node in law.references if node.name in self.continuous):
                with naming(name):
                    raise ModelError(
                        f"it depends on the continuous variable '{node}', and the engine solves only networks "
                        f"whose continuous variables are leaves; make {node.name!r} discrete"
                    )

    def law(self, name: str, phase: Phase) -> Law:
        return self._laws[name][phase]

    def parents(self, name: str, phase: Phase) -> tuple[Node, ...]:
        return tuple(self.law(name, phase).references)

    def size(self, node: Node) -> int:
        return len(self.discrete[node.name].domain)

    def keys(self, rows: Rows, nodes: Sequence[Node]) -> np.ndarray:
        return row_keys([rows.columns[node] for node in nodes], [self.size(node) for node in nodes], rows.count)

    def in_order(self, names: Iterable[str]) -> tuple[str, ...]:
        wanted = set(names)
        return tuple(name for name in self.names if name in wanted)

    def ancestors(self, names: Iterable[str], *phases: Phase) -> set[str]:
        """These variables and all that they depend on, in either slice, through the laws of these phases."""
        found = set(names)
        waiting = list(found)
        while waiting:
            child = waiting.pop()
            new = {node.name for phase in phases for node in self.parents(child, phase)} - found
            found |= new
            waiting += new
        return found

    def independent_parts(self, groups: Sequence[Iterable[str]]) -> list[list[int]]:
        """Partition the groups of variables, by number, into sets with no ancestor in common."""
        graph = nx.Graph()
        graph.add_nodes_from(range(len(groups)))
        graph.add_edges_from((number, name) for number, group in enumerate(groups) for name in group)
        for name in self.ancestors((name for name in graph if isinstance(name, str)), *Phase):
            graph.add_edges_from((name, node.name) for phase in Phase for node in self.parents(name, phase))
        parts = nx.connected_components(graph)
        return sorted(sorted(number for number in part if isinstance(number, int)) for part in parts)
