"""The 2-slice network."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from os import PathLike
from types import MappingProxyType
from typing import Any

import networkx as nx
import numpy as np

from dbn_engine.errors import DBNError, ModelError, suggest
from dbn_engine.labels import Label, Labels
from dbn_engine.laws.base import Law, Parameter
from dbn_engine.laws.cases import as_law
from dbn_engine.laws.expression import Expression, as_number
from dbn_engine.laws.gaussian import as_continuous_law
from dbn_engine.variables import Continuous, Discrete, Variable


@contextmanager
def naming(name: object) -> Iterator[None]:
    """Make every mistake found inside say which variable it is about."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"variable {name!r}: {error}") from None


@dataclass(frozen=True, eq=False)
class Utility:
    """A number earned or paid at each step: `initial` at step 0, and `law` afterwards."""

    name: str
    law: Expression
    initial: Expression
    module: str | None


ROLES = ("hidden", "observed", "decision")


@dataclass(frozen=True)
class Description:
    """What drawings and reports say of a node. It changes no answer."""

    title: str | None = None
    meaning: str | None = None
    role: str | None = None
    component: str | None = None


class DBN:
    """A dynamic Bayesian network. With no `.prev` in its laws it is an ordinary Bayesian network.

    Where variables are given a `module`, drawings colour them by it.
    """

    def __init__(self, name: str = "network") -> None:
        self.name = str(name)
        self._variables: dict[str, Variable] = {}
        self._utilities: dict[str, Utility] = {}
        self._descriptions: dict[str, Description] = {}
        self._columns: set[str] = set()

    @property
    def variables(self) -> Mapping[str, Variable]:
        return MappingProxyType(self._variables)

    @property
    def utilities(self) -> Mapping[str, Utility]:
        return MappingProxyType(self._utilities)

    @property
    def nodes(self) -> Mapping[str, Variable | Utility]:
        """The variables, then the utilities."""
        return {**self._variables, **self._utilities}

    def __getitem__(self, name: str) -> Variable:
        if name not in self._variables:
            raise ModelError(f"{self.name!r} has no variable {name!r}; {suggest(name, self._variables)}")
        return self._variables[name]

    def __contains__(self, name: object) -> bool:
        return name in self._variables

    def __iter__(self) -> Iterator[str]:
        return iter(self._variables)

    def discrete(self, name: str, labels: Iterable[Label], *, module: str | None = None) -> Discrete:
        """Declare a variable with these values. Labels that are numbers do arithmetic."""
        self._check_free(name)
        with naming(name):
            if isinstance(labels, str | set | frozenset) or not isinstance(labels, Iterable):
                raise ModelError(f"its labels must be a list or a range, not {labels!r}")
            variable = self._variables[name] = Discrete(self, name, Labels(labels), module)
        return variable

    def continuous(
        self, name: str, size: int | Sequence[str] | None = None, *, module: str | None = None
    ) -> Continuous:
        """Declare a real scalar, or a vector of `size` components, which may be given by their names."""
        components = [f"{name}[{place}]" for place in range(size)] if isinstance(size, int | np.integer) else size
        if components is not None and (isinstance(size, str) or not 0 < len(components) == len(set(components))):
            raise ModelError(f"variable {name!r}: size must be a positive number or a list of distinct names")
        for column in [name, *(components or ())]:
            self._check_free(column)
        variable = self._variables[name] = Continuous(self, name, components, module)
        self._columns.update(variable.columns)
        return variable

    def utility(self, name: str, value: object, *, initial: object = None, module: str | None = None) -> None:
        """Declare a number for each step. One that looks at the previous slice is `initial`, or 0, at step 0."""
        self._check_free(name)
        with naming(name):
            law = as_number(as_law(value), "a utility")
            default = 0 if _looks_back(law) else law
            first = as_number(as_law(default if initial is None else initial), "a utility")
            self._check_parents(law, first)
        self._utilities[name] = Utility(name, law, first, module)

    def describe(
        self,
        name: str,
        title: str | None = None,
        *,
        meaning: str | None = None,
        role: str | None = None,
        component: str | None = None,
    ) -> None:
        """Give a node, for drawings and reports: a plain `title`, its `meaning` in a sentence, and its `role`.

        A variable's role is "hidden", "observed" or "decision". In a system, `component` is the one that it belongs to.
        """
        if name not in self._variables and name not in self._utilities:
            raise ModelError(f"{self.name!r} has no node {name!r}; {suggest(name, self.nodes)}")
        if not all(isinstance(text, str | None) for text in (title, meaning, component)):
            raise ModelError(f"the title, the meaning and the component of {name!r} must be text")
        if role is not None and (role not in ROLES or name in self._utilities):
            raise ModelError(f"{name!r} cannot have the role {role!r}; a variable's is one of {', '.join(ROLES)}")
        self._descriptions[name] = Description(title, meaning, role, component)

    def description(self, name: str) -> Description:
        return self._descriptions.get(name, Description())

    def _check_free(self, name: object) -> None:
        if not isinstance(name, str) or not name or name.endswith(".prev"):
            raise ModelError(f"a name must be text that does not end in '.prev', not {name!r}")
        if name in self._variables or name in self._utilities or name in self._columns:
            raise ModelError(f"the name {name!r} is already taken in {self.name!r}")

    def _define(self, variable: Variable, given: object, initial: object) -> None:
        with naming(variable.name):
            read = partial(as_continuous_law, child=variable) if isinstance(variable, Continuous) else as_law
            law = read(given)
            if initial is None and _looks_back(law):
                raise ModelError("its law looks at the previous slice, so it needs initial= for step 0")
            first = law if initial is None else read(initial)
            self._check_parents(law, first)
            self._check_acyclic(variable, law, lambda other: other.law)
            self._check_acyclic(variable, first, lambda other: other.initial)
            law.bind(variable)
            first.bind(variable)
        variable.law, variable.initial = law, first

    def _check_parents(self, law: Law, initial: Law) -> None:
        if _looks_back(initial):
            raise ModelError("initial= is for step 0, so it cannot look at the previous slice")
        for parent in (*law.references.values(), *initial.references.values()):
            if parent.variable.network is not self:
                raise ModelError(f"its parent '{parent}' belongs to another network")

    def _check_acyclic(self, variable: Variable, law: Law, law_of: Callable[[Variable], Law | None]) -> None:
        graph, waiting = nx.DiGraph(), [variable]
        while waiting:
            child = waiting.pop()
            own = law if child is variable else law_of(child)
            for node, parent in own.references.items() if own is not None else ():
                if not node.lag:
                    waiting += [parent.variable] if node.name not in graph and parent is not variable else []
                    graph.add_edge(node.name, child.name)
        if variable.name in graph and graph.out_degree(variable.name):
            cycle = [name for name, _ in nx.find_cycle(graph, variable.name)]
            raise ModelError(f"a cycle within a slice, {' -> '.join([*cycle, cycle[0]])}; is a .prev missing?")

    def validate(self) -> None:
        """Check that the network is complete."""
        if not self._variables:
            raise ModelError(f"{self.name!r} has no variables")
        for variable in self._variables.values():
            if variable.law is None:
                raise ModelError(f"variable {variable.name!r} has no law: call its define()")

    def parameters(self) -> dict[Parameter, tuple[Variable, Law]]:
        """Each parameter, with the first variable and law that use it."""
        found: dict[Parameter, tuple[Variable, Law]] = {}
        for variable in self._variables.values():
            for law in (part for own in (variable.law, variable.initial) if own is not None for part in own.walk()):
                if law.parameter is not None:
                    found.setdefault(law.parameter, (variable, law))
        return found

    def save(self, path: str | PathLike[str]) -> None:
        """Write the network as versioned JSON; or, by the name's ending, as .bif, .xmlbif, .net or .xdsl."""
        from dbn_engine.files.network_file import save_network

        save_network(self, path)

    @staticmethod
    def load(path: str | PathLike[str], *, functions: Mapping[str, Callable[..., Any]] | None = None) -> DBN:
        """Read any format that `save` writes. `functions` gives, by name, those that it calls through `apply`."""
        from dbn_engine.files.network_file import load_network

        return load_network(path, functions or {})

    def draw(
        self,
        path: str | PathLike[str] | None = None,
        *,
        view: str | None = None,
        steps: int | None = None,
        component: str | None = None,
        module: str | None = None,
        groups: Iterable[Iterable[object]] | None = None,
        laws: bool = False,
        beliefs: Mapping[Any, Any] | None = None,
        step: object = None,
    ) -> str:
        """Return the picture as SVG, and write it to a .svg, .png, .pdf or .dot file.

        view: "slices", "compact", "unrolled" over `steps`, or "modules"; by default one that suits the size.
        component, module: show only the nodes of this one.
        groups: frame and colour these groups of the interface.
        laws: print each node's law in it.
        beliefs: a Belief, or probabilities by name, shown as bars. `step` picks their row, by default the last.
        """
        from dbn_engine.drawing.network import Request, network_diagram
        from dbn_engine.drawing.render import render

        return render(network_diagram(self, Request(view, steps, component, module, groups, laws, beliefs, step)), path)

    def _repr_svg_(self) -> str | None:
        """A notebook falls back on the text where there is no picture."""
        try:
            return str(self.draw())
        except DBNError:
            return None

    def __repr__(self) -> str:
        return f"DBN({self.name!r}, variables={list(self._variables)})"


def _looks_back(law: Law) -> bool:
    return any(node.lag for node in law.references)
