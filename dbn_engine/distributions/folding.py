"""Folds inputs that are held at constants into the numbers of the CPDs that read them."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dbn_engine.distributions.accelerated import Accelerated, AcceleratedValues, DerivedSojourn, SojournView
from dbn_engine.distributions.base import CPD, Parameter
from dbn_engine.distributions.durations import NEGLIGIBLE
from dbn_engine.distributions.expression import Expression
from dbn_engine.distributions.gaussian import Gaussian, GaussianValues
from dbn_engine.distributions.logistic import Logistic, LogisticValues
from dbn_engine.distributions.regression import Regression
from dbn_engine.distributions.sojourn import Sojourn
from dbn_engine.distributions.table import Table
from dbn_engine.distributions.table_input import compress, sizes_of
from dbn_engine.distributions.table_values import TableValues
from dbn_engine.errors import ModelError
from dbn_engine.rows import Rows
from dbn_engine.tails import callers_level, deliberate_cap, warn_of_tail
from dbn_engine.variables import Continuous, Discrete, Reference, Variable

Held = tuple[float | None, ...]
"""For each column of a CPD's weights, the value that it is held at, or None."""


@dataclass
class Folder:
    """CPDs that were tied stay so, if they get the same values."""

    values: Mapping[str, float]
    _parameters: dict[Hashable, Parameter] = field(default_factory=dict)

    def is_held(self, formula: Expression) -> bool:
        return all(node.name in self.values for node in formula.references)

    def value(self, formula: Expression) -> float:
        columns = {node: np.array([self.values[node.name]]) for node in formula.references}
        return float(formula.evaluate(Rows(columns, 1))[0])

    def folded(self, cpd: CPD, child: Variable) -> CPD:
        """Any other kind of CPD comes back as it is."""
        if isinstance(cpd, Gaussian):
            return self._gaussian(cpd)
        if isinstance(cpd, Logistic):
            return self._logistic(cpd, child)
        return self._sojourn(cpd, child) if isinstance(cpd, SojournView) else cpd

    def _shared(self, key: Hashable, make: Callable[[], Any]) -> Parameter:
        if key not in self._parameters:
            self._parameters[key] = Parameter(make())
        return self._parameters[key]

    def _left(self, cpd: Gaussian | Regression) -> list[Reference]:
        return [parent for parent in cpd.parts if not self.is_held(parent)]

    def _held(self, columns: Sequence[Expression]) -> Held:
        return tuple(self.value(one) if self.is_held(one) else None for one in columns)

    def _gaussian(self, cpd: Gaussian) -> CPD:
        columns = [one for one in cpd.parts if isinstance(one.variable, Continuous) for _ in one.variable.columns]
        held = self._held(columns)
        parameter = self._shared((cpd.parameter, held), lambda: _shifted(cpd.parameter.values, held))
        return Gaussian.sharing(self._left(cpd), parameter)

    def _logistic(self, cpd: Logistic, child: Variable) -> CPD:
        held = self._held(cpd.inputs)
        key, values = (cpd.parameter, held), _tilted(cpd.parameter.values, held)
        if None in held:
            return Logistic.sharing(self._left(cpd), self._shared(key, lambda: values))
        return Table.sharing(cpd.switches, self._shared(key, lambda: _cpt(values, [*cpd.switches, child])))

    def _sojourn(self, view: SojournView, child: Variable) -> CPD:
        cpd = view.regression
        held = self._held(cpd.inputs)
        key, values = (cpd.parameter, held), _sped_up(cpd.parameter.values, held)
        if None in held:
            left = Accelerated.sharing(self._left(cpd), self._shared(key, lambda: values))
            return DerivedSojourn(left, view.is_joined, view.age) if isinstance(view, DerivedSojourn) else left
        if view.age is not None:
            return _hazards(view, view.age, values, child)
        parameter = self._shared((key, sizes_of([child])), lambda: _sojourn_times(values, cpd.switches, child))
        table = Sojourn.sharing(cpd.switches, parameter)
        return table.remaining() if view.is_joined else table


def _split(weights: np.ndarray, held: Held) -> tuple[np.ndarray, np.ndarray]:
    """What the held inputs add, and the weights of the others."""
    return weights @ [value or 0.0 for value in held], weights[..., [value is None for value in held]]


def _shifted(values: GaussianValues, held: Held) -> GaussianValues:
    shift, weights = _split(values.weights, held)
    return replace(values, mean=values.mean + shift, weights=weights)


def _tilted(values: LogisticValues, held: Held) -> LogisticValues:
    shift, weights = _split(values.weights, held)
    return replace(values, intercepts=values.intercepts + shift, weights=weights)


def _sped_up(values: AcceleratedValues, held: Held) -> AcceleratedValues:
    log_speeds, weights = _split(values.weights, held)
    try:
        with np.errstate(over="raise", under="raise"):
            factors = np.exp(-log_speeds)
    except FloatingPointError:
        raise ModelError("these inputs speed its time up or slow it down beyond any number") from None
    durations = tuple(one.stretched(factor) for one, factor in zip(values.durations, factors, strict=True))
    ridge = values.ridge
    if ridge.ndim:
        kept = np.resize([value is None for value in held], len(ridge))
        ridge = ridge[kept][:, kept]
    return replace(values, durations=durations, weights=weights, ridge=ridge)


def _cpt(values: LogisticValues, axes: Sequence[Reference]) -> TableValues:
    coordinates = np.vstack([values.given[:, values.entry_rows], values.codes])
    return replace(compress(axes, coordinates, np.exp(values.log_entries(np.empty((1, 0)))[0])), fixed=values.fixed)


def _sojourn_times(values: AcceleratedValues, parents: Sequence[Reference], child: Variable) -> TableValues:
    labels = [parent.variable.discrete_labels("a table").values for parent in parents]
    keys = [tuple(own[code] for own, code in zip(labels, codes, strict=True)) for codes in values.given.T]
    rows = dict(zip(keys, values.durations, strict=True))
    sojourn = Sojourn(parents, rows if parents else rows[()], prior=values.prior, tail=0.0)
    with deliberate_cap():
        sojourn.bind(child)
    if sojourn.tails.max() > NEGLIGIBLE:
        warn_of_tail(sojourn.describe_cut(child.name), callers_level())
    return replace(sojourn.parameter.values, fixed=values.fixed)


def _hazards(view: SojournView, age: Reference, values: AcceleratedValues, child: Variable) -> Table:
    """It is fixed, since learning each age's hazard apart would lose the family."""
    assert isinstance(child, Discrete)
    switches, (ages,) = view.regression.switches, sizes_of([age])
    stored, steps, codes = np.indices((len(values.durations), ages, 2)).reshape(3, -1)
    columns = {parent.node: column[stored] for parent, column in zip(switches, values.given, strict=True)}
    parents = list({parent.node: parent for parent in (*switches, age)}.values())
    own = np.flatnonzero(columns.setdefault(age.node, steps) == steps)  # The age may be one of the switches too.
    rows = Rows(columns, len(codes)).take(own)
    logs = values.log_probabilities(view.terms(rows, codes[own], child), np.empty((1, 0)))[0]
    table = compress([*parents, child], np.vstack([*rows.columns.values(), codes[own]]), np.exp(logs))
    return Table.sharing(parents, Parameter(replace(table, fixed=np.ones(table.row_count, dtype=bool))))
