"""Copies a network with some inputs held at constants."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from math import isfinite
from numbers import Real
from typing import Any

import numpy as np

from dbn_engine.distributions.base import CPD
from dbn_engine.distributions.cases import Cases
from dbn_engine.distributions.expression import EQUALITY, Expression, Operation
from dbn_engine.distributions.folding import Folder
from dbn_engine.errors import ModelError, suggest
from dbn_engine.files.network_file import Encoder, copy_network
from dbn_engine.network import DBN, Utility, naming
from dbn_engine.variables import Discrete, Input, Reference, Variable


def with_inputs_held(network: DBN, inputs: Mapping[Any, Any]) -> DBN:
    if not hasattr(inputs, "items"):
        raise ModelError("given() takes a mapping from the names of inputs to numbers, such as {'load': 2}")
    known = [name for name, variable in network.variables.items() if isinstance(variable, Input)]
    values = {str(name): value for name, value in inputs.items()}
    for name, value in values.items():
        if name not in known:
            raise ModelError(f"{network.name!r} has no input {name!r}; {suggest(name, known)}")
        if not isinstance(value, Real | np.bool_) or not isfinite(value):
            raise ModelError(f"the input {name!r} is held at one finite number, not {value!r}")
    folder = Folder({name: float(value) for name, value in values.items()})
    return copy_network(network, DBN(network.name), {}, _Holding(folder=folder))


@dataclass(kw_only=True)
class _Holding(Encoder):
    folder: Folder
    child: Variable | Utility = field(init=False)

    def network(self, network: DBN) -> dict[str, Any]:
        stored = super().network(network)
        return stored | {"variables": [one for one in stored["variables"] if one["name"] not in self.folder.values]}

    def _node(self, network: DBN, node: Variable | Utility) -> dict[str, Any]:
        self.child = node
        with naming(node.name):
            return super()._node(network, node)

    def cpd(self, cpd: CPD | None) -> Any:
        if cpd is None or not any(node.name in self.folder.values for node in cpd.references):
            return super().cpd(cpd)
        if isinstance(cpd, Reference):
            return self.folder.values[cpd.node.name]
        if isinstance(cpd, Cases):
            settled = self._settled(cpd)
            return super().cpd(settled) if isinstance(settled, Cases) else self.cpd(settled)
        if isinstance(cpd, Operation) and self._is_never_equal(cpd):
            return cpd.symbol == "!="
        return super().cpd(self.folder.folded(cpd, self.child) if isinstance(self.child, Variable) else cpd)

    def _settled(self, choice: CPD) -> CPD:
        """Without the cases that the held inputs rule out."""
        if not isinstance(choice, Cases):
            return choice
        condition, outcome = choice.branches[0]
        if (holds := self._truth(condition)) is not None:
            return self._settled(outcome if holds else choice.rest)
        rest = self._settled(choice.rest)
        if isinstance(rest, Cases):
            return Cases(((condition, outcome), *rest.branches), rest.default)
        return Cases(((condition, outcome),), rest)

    def _truth(self, condition: Expression) -> bool | None:
        """None where it depends on more than the held inputs, or cannot be computed and so needs its guard."""
        with suppress(ModelError):
            if self.folder.is_held(condition):
                return bool(self.folder.value(condition))
        if isinstance(condition, Operation) and condition.symbol in ("&", "|"):
            deciding = condition.symbol == "|"
            return deciding if deciding in map(self._truth, condition.parts) else None
        return None

    def _is_never_equal(self, comparison: Operation) -> bool:
        """Whether it compares a variable with a number that is none of its labels, which a formula may not do."""
        for one, other in (comparison.parts, comparison.parts[::-1]) if comparison.symbol in EQUALITY else ():
            if isinstance(one, Reference) and isinstance(one.variable, Discrete) and self.folder.is_held(other):
                with suppress(ModelError):
                    return self.folder.value(other) not in one.variable.domain
        return False
