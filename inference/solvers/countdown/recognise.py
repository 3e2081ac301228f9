"""Finds whether a network is a regression on a countdown, and lays it out in arrays.

Its discrete variables are constants, one countdown that stops at 0, and functions of that. Its continuous ones are
coefficients that never change, whatever gives them their first values, and sensors: each linear in the coefficients,
with weights that the discrete variables pick, and with noise of its own that never changes. Any other
variable is no parent of these, so it can be left out of a problem that neither observes it nor asks for it.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from math import prod
from typing import TypeVar

import numpy as np

from dbn_engine import Gaussian, Table
from dbn_engine.internal import Expression, Node, Rows
from inference.compiler.structure import Phase, Structure
from inference.emissions.gaussian.normals import square_root
from inference.solvers.base import UnsuitedError
from inference.solvers.countdown.conjugate import Prior
from inference.solvers.shapes import counts_down, is_kept, require

_MOST_CELLS = 10**6
Read = TypeVar("Read")


def _those_that_suit(read: Callable[[str], Read], names: list[str]) -> dict[str, Read]:
    found = {}
    for name in names:
        with suppress(UnsuitedError):
            found[name] = read(name)
    return found


@dataclass(frozen=True)
class Sensor:
    name: str
    offset: float
    noise: float
    terms: list[tuple[int, np.ndarray]]
    """Each coefficient that it reads, with its weight by joint value of the constants and count."""


class Regression:
    """Arrays go by the joint value of the constants, then by the count. `recognise` makes one."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        constants = [name for name in structure.discrete if is_kept(structure, name)]
        counters = [name for name in structure.discrete if name not in constants and counts_down(structure, name)]
        require(len(counters) == 1)
        self.counter, self.constants = counters[0], constants
        sizes = [structure.size(Node(name)) for name in (*constants, self.counter)]
        require(prod(sizes) <= _MOST_CELLS)
        self.shape = prod(sizes[:-1]), sizes[-1]
        cells = np.indices(sizes).reshape(len(sizes), -1)
        self.grid = Rows(dict(zip(map(Node, (*constants, self.counter)), cells, strict=True)), prod(sizes))
        self.codes = {node.name: column.reshape(self.shape) for node, column in self.grid.columns.items()}
        self.log_prior = sum((self._log_probabilities(name) for name in self.codes), np.zeros(self.shape))
        self.codes |= _those_that_suit(self._function, [name for name in structure.discrete if name not in self.codes])
        self.roots = _those_that_suit(self._root, [name for name in structure.discrete if name not in self.codes])
        self._read_continuous()

    def _log_probabilities(self, name: str) -> np.ndarray:
        cpd = self.structure.cpd(name, Phase.FIRST)
        require(isinstance(cpd, Table) and cpd.references.keys() <= self.grid.columns.keys())
        assert isinstance(cpd, Table)
        with np.errstate(divide="ignore"):
            return np.log(cpd.to_array()[*(self.codes[node.name] for node in (*cpd.references, Node(name)))])

    def _function(self, name: str) -> np.ndarray:
        cpd = self.structure.cpd(name, Phase.LATER)
        is_plain = isinstance(cpd, Expression) and not cpd.is_random and cpd is self.structure.cpd(name, Phase.FIRST)
        require(is_plain and cpd.references.keys() == {Node(self.counter)})
        assert isinstance(cpd, Expression)
        return cpd.encode(self.grid, self.structure.discrete[name].domain).reshape(self.shape)

    def _root(self, name: str) -> np.ndarray:
        """The distribution of a variable that is drawn afresh at each step."""
        cpd = self.structure.cpd(name, Phase.LATER)
        require(isinstance(cpd, Table) and not cpd.references and cpd is self.structure.cpd(name, Phase.FIRST))
        assert isinstance(cpd, Table)
        return cpd.to_array()

    def _read_continuous(self) -> None:
        structure, self._form = self.structure, cache(self._first_form)
        coefficients = [name for name in structure.continuous if is_kept(structure, name)]
        require(coefficients)
        self._columns = [(name, place) for name in coefficients for place in range(structure.width(name))]
        self.means, roots = self._stacked_forms(coefficients)
        try:
            require((roots**2).sum(axis=2).all())
            self.priors = [Prior(root @ root.T) for root in roots]
        except np.linalg.LinAlgError:
            raise UnsuitedError from None
        sources = structure.ancestors(coefficients, Phase.FIRST)
        others = [name for name in structure.continuous if name not in sources]
        self.sensors = list(_those_that_suit(self._sensor, others).values())
        require(self.sensors)

    def _gaussian(self, name: str) -> tuple[Gaussian, np.ndarray]:
        """Its CPD at step 0, and the row of that in each cell."""
        cpd = self.structure.gaussian(name, Phase.FIRST)
        if cpd is None or not all(one.node in self.grid.columns for one in cpd.switches):
            raise UnsuitedError
        return cpd, cpd.find_rows(self.grid, np.arange(self.grid.count)).reshape(self.shape)

    def _first_form(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """At step 0: the mean by constants, component and count; and a root of the covariance, by constants."""
        (cpd, rows), names = self._gaussian(name), list(self.structure.continuous)
        values, widths = cpd.parameter.values, [self.structure.width(one) for one in names]
        if any(one.node.name == self.counter for one in cpd.switches):
            require(not np.ptp(values.cov, axis=0).any() and not np.ptp(values.weights, axis=0).any())
        mean, root = values.mean[rows].swapaxes(1, 2), np.zeros((len(rows), widths[names.index(name)], sum(widths)))
        first = sum(widths[: names.index(name)])
        root[:, :, first : first + root.shape[1]] = [square_root(cov) for cov in values.cov[rows[:, 0]]]
        if not cpd.inputs:
            return mean, root
        means, roots = self._stacked_forms([one.node.name for one in cpd.inputs])
        weights = values.weights[rows[:, 0]]
        used = weights.any(axis=(0, 1))
        return mean + weights[:, :, used] @ means[:, used], root + weights @ roots

    def _stacked_forms(self, names: list[str]) -> list[np.ndarray]:
        return [np.concatenate(parts, axis=1) for parts in zip(*map(self._form, names), strict=True)]

    def _sensor(self, name: str) -> Sensor:
        cpd, rows = self._gaussian(name)
        values = cpd.parameter.values
        columns = [(node.name, place) for node, place in self.structure.regressor_columns(name)]
        require(cpd is self.structure.cpd(name, Phase.LATER) and set(columns) <= set(self._columns))
        require(values.mean.shape[1] == 1 and not np.ptp(values.mean) and not np.ptp(values.cov) and values.cov.all())
        terms = [(self._columns.index(column), values.weights[rows, 0, place]) for place, column in enumerate(columns)]
        return Sensor(name, values.mean[0, 0], values.cov[0, 0, 0], terms)


def recognise(structure: Structure) -> Regression | None:
    try:
        return Regression(structure)
    except UnsuitedError:
        return None
