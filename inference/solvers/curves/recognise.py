"""Finds whether a network follows a curve in time, and lays it out in arrays.

One sensor is linear in constant coefficients and in a stationary AR(1) drift. Four discrete constants act on it, each
in one way: on the coefficients' weights, through functions of itself and of the step; on the size of their covariance;
on the size of the drift and the noise; and on their mean. The first also starts a countdown. Variables that are drawn
anew in each step may change the drift's weight and the noise.
"""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dbn_engine import DBN, Gaussian, Logistic, Table
from dbn_engine.internal import Expression, Node, Rows
from inference.compiler.structure import Phase, Structure
from inference.solvers.base import UnsuitedError
from inference.solvers.shapes import counts_down, is_kept, require


class Curves:
    """`constants` are in the order above, which is that of the axes of `log_prior`. `recognise` makes one.

    The coefficients are standardised: about `means`, their covariance is one of `spreads` times the identity.
    """

    def __init__(self, network: DBN, structure: Structure) -> None:
        require(len(structure.continuous) == 3 and not structure.not_gaussian)
        require(not structure.inputs_read[Phase.LATER] and set(structure.names) == set(structure.declared))
        self.structure, self._nodes = structure, network.nodes
        self.counter = _only(name for name in structure.discrete if counts_down(structure, name))
        start = _table(self._nodes[self.counter].initial)
        self._shaper = _only(node.name for node in start.references)
        self.starts = csr_array(start.to_array())
        self._sort_discrete()
        coefficients = _only(name for name in structure.continuous if is_kept(structure, name))
        self.sensor = _only(name for name in structure.continuous if Node(name, 1) not in structure.regressors(name))
        (drift,) = structure.continuous.keys() - {coefficients, self.sensor}
        self.persistence = self._read_drift(drift)
        spread, like, centre, root = self._read_coefficients(coefficients)
        self.constants = [self._shaper, spread, self._read_sensor(coefficients, drift, centre, root), like]
        require(sorted(self.constants) == sorted(self._kept))
        self._priors: list[Any] = [self._nodes[name].initial for name in self.constants]
        for cpd in self._priors:
            is_full = isinstance(cpd, Logistic) and cpd.to_array().size == len(cpd.parameter.values.codes)
            require(is_full or isinstance(cpd, Table))
            require({node.name for node in cpd.references} <= {*self.constants, *structure.inputs})
        self._timed_codes: dict[str, np.ndarray] = {}

    def _sort_discrete(self) -> None:
        structure = self.structure
        self._kept = [name for name in structure.discrete if is_kept(structure, name)]
        counts = Rows({Node(self.counter): np.arange(self.starts.shape[1])}, self.starts.shape[1])
        self.of_count = {self.counter: counts.columns[Node(self.counter)]}
        self.timed, self.drawn = list[str](), dict[str, np.ndarray]()
        for name in (name for name in structure.discrete if name not in (*self._kept, self.counter)):
            first, later = (structure.cpd(name, phase) for phase in Phase)
            parents = {*first.references, *later.references}
            if isinstance(later, Table) and first is later and not parents:
                self.drawn[name] = later.to_array()
                continue
            require(all(isinstance(cpd, Expression) and not cpd.is_random for cpd in (first, later)))
            if parents == {Node(self.counter)} and first is later and isinstance(later, Expression):
                self.of_count[name] = later.encode(counts, structure.discrete[name].domain)
            else:
                require(parents <= {Node(name, 1), *map(Node, [self._shaper, *self.timed])})
                self.timed.append(name)

    def _gaussian(self, name: str, phase: Phase) -> Gaussian:
        if (cpd := self.structure.gaussian(name, phase)) is None:
            raise UnsuitedError
        return cpd

    def _read_drift(self, name: str) -> float:
        first, later = (self._gaussian(name, phase) for phase in Phase)
        require(not first.references and list(later.references) == [Node(name, 1)] and later.mean.size == 1)
        persistence = later.weights.item()
        found = [one.item() for one in (first.mean, later.mean, first.cov, later.cov + persistence**2)]
        require(0 <= persistence < 1 and np.allclose(found, [0, 0, 1, 1], rtol=0, atol=1e-12))
        return persistence

    def _read_coefficients(self, name: str) -> tuple[str, str, np.ndarray, np.ndarray]:
        """The constants that set their covariance and their mean; and the centre and root that standardise them."""
        cpd = self._gaussian(name, Phase.FIRST)
        require(len(cpd.switches) == 2 and not cpd.inputs)
        names, values = [one.node.name for one in cpd.switches], cpd.parameter.values
        mean, cov = (one.reshape(*values.shape, *one.shape[1:]) for one in (values.mean, values.cov))
        if np.ptp(mean, axis=0).any() or np.ptp(cov, axis=1).any():
            names, mean, cov = names[::-1], mean.swapaxes(0, 1), cov.swapaxes(0, 1)
        require(not np.ptp(mean, axis=0).any() and not np.ptp(cov, axis=1).any())
        self.spreads = _multiples(cov[:, 0])
        try:
            centre, root = mean[0].mean(axis=0), np.linalg.cholesky(cov[0, 0])
        except np.linalg.LinAlgError:
            raise UnsuitedError from None
        self.means = np.linalg.solve(root, (mean[0] - centre).T).T
        return names[0], names[1], centre, root

    def _read_sensor(self, coefficients: str, drift: str, centre: np.ndarray, root: np.ndarray) -> str:
        """It gives the constant that sizes the errors. `variances` and `weights` have an axis for each of `drawn`."""
        cpd = self._gaussian(self.sensor, Phase.LATER)
        names, values = [one.node.name for one in cpd.switches], cpd.parameter.values
        self.phase, noise = (_only(set(names) & set(kind)) for kind in (self.timed, self._kept))
        order = [self.phase, noise, *self.drawn]
        require(cpd is self.structure.cpd(self.sensor, Phase.FIRST) and values.mean.shape[1] == 1)
        require({one.node for one in cpd.switches} == set(map(Node, order)))
        require({one.node for one in cpd.inputs} == {Node(coefficients), Node(drift)})
        table = np.column_stack([values.mean, values.cov[:, 0], values.weights[:, 0]]).reshape(*values.shape, -1)
        table = table.transpose(*map(names.index, order), -1)
        owners = np.array(["", "", *(node.name for node, _ in self.structure.regressor_columns(self.sensor))])
        curve = np.concatenate([table[..., :1], table[..., owners == coefficients]], axis=-1)
        curve = curve.reshape(len(table), -1, curve.shape[-1])
        errors = np.stack([table[..., 1], table[..., owners == drift][..., 0] ** 2], axis=2)
        require(not np.ptp(curve, axis=1).any() and not np.ptp(errors, axis=0).any() and errors[0, :, 0].all())
        require((table[..., owners == drift] >= 0).all())
        self.offsets, self.basis = curve[:, 0, 0] + curve[:, 0, 1:] @ centre, curve[:, 0, 1:] @ root
        self.noises = _multiples(errors[0])
        self.variances, self.weights = errors[0, 0, 0], np.sqrt(errors[0, 0, 1])
        return noise

    def log_prior(self, inputs: Rows) -> np.ndarray:
        """From one row of the inputs at step 0."""
        total = np.zeros((1,) * 4)
        for name, cpd in zip(self.constants, self._priors, strict=True):
            axes = [*(node.name for node in cpd.references if node.name in self.constants), name]
            axes += [other for other in self.constants if other not in axes]
            if isinstance(cpd, Logistic):
                values = cpd.parameter.values
                logs = values.log_entries(cpd.input_values(inputs)).reshape(*values.shape, values.size)
            else:
                with np.errstate(divide="ignore"):
                    logs = np.log(_table(cpd).to_array())
            total = total + logs.reshape(logs.shape + (1,) * (4 - logs.ndim)).transpose(
                *map(axes.index, self.constants)
            )
        return total

    def codes(self, name: str, steps: int) -> np.ndarray:
        """Those of a timed variable, by step and value of the first constant, for at least so many steps."""
        if len(self._timed_codes.get(name, ())) < steps:
            shape = (2 * steps, self.starts.shape[0])
            self._timed_codes = {self._shaper: np.broadcast_to(np.arange(shape[1]), shape)}
            for one in self.timed:
                self._timed_codes[one] = self._stepped(one, shape)
        return self._timed_codes[name]

    def _stepped(self, name: str, shape: tuple[int, int]) -> np.ndarray:
        """Step by step if it reads its own past, and otherwise all the later steps at once."""
        codes, domain = np.empty(shape, dtype=np.int32), self.structure.discrete[name].domain
        is_recurrent = Node(name, 1) in self.structure.cpd(name, Phase.LATER).references
        for first, last in pairwise(range(shape[0] + 1) if is_recurrent else (0, 1, shape[0])):
            cpd: Any = self.structure.cpd(name, Phase(first > 0))
            columns = {Node(other): known[first:last].ravel() for other, known in self._timed_codes.items()}
            columns[Node(name, 1)] = codes[first - 1]
            codes[first:last] = cpd.encode(Rows(columns, codes[first:last].size), domain).reshape(-1, shape[1])
        return codes


def recognise(network: DBN, structure: Structure) -> Curves | None:
    try:
        return Curves(network, structure)
    except UnsuitedError:
        return None


def _only(names: Iterable[str]) -> str:
    require(len(found := list(names)) == 1)
    return found[0]


def _table(cpd: object) -> Table:
    if not isinstance(cpd, Table):
        raise UnsuitedError
    return cpd


def _multiples(arrays: np.ndarray) -> np.ndarray:
    """Of the first along the leading axis, which all must be."""
    flat = arrays.reshape(len(arrays), -1)
    require(flat[0].any())
    multiples = flat @ flat[0] / (flat[0] @ flat[0])
    require(multiples.min() > 0 and np.allclose(flat, multiples[:, None] * flat[0], rtol=1e-10, atol=0))
    return multiples
