"""Gaussian CPDs for continuous variables."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from math import inf, prod
from numbers import Real
from typing import Any

import numpy as np

from dbn_engine.distributions.base import CPD, Parameter
from dbn_engine.distributions.cases import Cases, as_cpd
from dbn_engine.distributions.emission import OBSERVED_FAMILIES, ContinuousCPD, Distribution, Emission, is_frozen
from dbn_engine.distributions.expression import Constant
from dbn_engine.distributions.table_input import as_floats, fixed_rows, sizes_of
from dbn_engine.errors import ModelError
from dbn_engine.variables import Continuous, Reference, Variable

PARTS = ("mean", "cov", "weights")


@dataclass(frozen=True)
class GaussianOptions:
    """The options of `Gaussian` that only learning reads."""

    learn: tuple[str, ...] = PARTS
    tied: bool = False
    prior: float = 0.0
    floor: float = 0.0

    def __post_init__(self) -> None:
        if not set(self.learn) <= set(PARTS):
            raise ModelError(f"learn= takes some of {list(PARTS)}, not {list(self.learn)}")
        for name, value in (("prior", self.prior), ("floor", self.floor)):
            if not isinstance(value, Real) or not 0 <= value < inf:
                raise ModelError(f"{name} must be a number of 0 or more, not {value!r}")
            object.__setattr__(self, name, float(value))


@dataclass(frozen=True, eq=False)
class GaussianValues:
    """One row for each joint value of the discrete parents, whose sizes are `shape`."""

    shape: tuple[int, ...]
    mean: np.ndarray  # row, component
    cov: np.ndarray  # row, component, component
    weights: np.ndarray  # row, component, component of the continuous parents
    fixed: np.ndarray
    diagonal: bool
    learning: GaussianOptions = field(default_factory=GaussianOptions)

    @property
    def is_flat(self) -> bool:
        """Whether all rows are alike."""
        return not any(np.ptp(part, axis=0).any() for part in (self.mean, self.cov, self.weights))


class Gaussian(ContinuousCPD):
    """A normal distribution with mean `mean + weights @ (continuous parents)`, for each value of the discrete parents.

    Each array has the discrete parents' axes first, or leaves them out to be the same for all. One more discrete
    parent makes a Gaussian mixture, and the variable's own `.prev` makes it autoregressive.

    Parameters
    ----------
    parents : list of variables
        Discrete or continuous, of this slice or the previous one.
    mean : float or array, default 0
        The mean where the continuous parents are 0.
    cov : float or array, optional
        For a scalar, a variance. For a vector, a matrix; or a list of variances, which learning keeps diagonal.
    weights : float or array, optional
        Its last axis has the components of the continuous parents, in their order.
    fixed : bool or list, default False
        The rows that learning leaves alone, by their labels; True for all.
    learn : list of {"mean", "cov", "weights"}, optional
        The parts that learning changes. By default, all.
    diagonal : bool, default False
        Learning keeps a covariance matrix diagonal.
    tied : bool, default False
        The rows that are learned share one covariance.
    prior : float, default 0
        The declared covariance counts as so many observations.
    floor : float, default 0
        Above 0, the least variance, in place of the one that learning would choose from the data.

    Examples
    --------
    >>> from dbn_engine import DBN, Gaussian
    >>> net = DBN()
    >>> health = net.discrete("health", ["ok", "worn"])
    >>> emission = Gaussian([health], mean=[60, 70], cov=4)
    >>> net.continuous("heat").define(emission)
    >>> emission.mean.tolist()
    [60.0, 70.0]
    """

    parameter: Parameter[GaussianValues]

    def __init__(
        self,
        parents: Sequence[Reference],
        mean: Any = 0.0,
        cov: Any = None,
        *,
        weights: Any = None,
        fixed: bool | Sequence[object] = False,
        learn: str | Sequence[str] = PARTS,
        diagonal: bool = False,
        tied: bool = False,
        prior: float = 0.0,
        floor: float = 0.0,
    ) -> None:
        super().__init__(parents)
        self._diagonal = bool(diagonal)
        self._learning = GaussianOptions((learn,) if isinstance(learn, str) else tuple(learn), bool(tied), prior, floor)
        self._mean, self._cov, self._weights, self._fixed = deepcopy((mean, cov, weights, fixed))
        self._is_vector = False

    @property
    def mean(self) -> np.ndarray:
        """The means, with the discrete parents' axes first."""
        return self._shaped(self.parameter.values.mean)

    @property
    def cov(self) -> np.ndarray:
        """The variances or covariance matrices, with the discrete parents' axes first."""
        return self._shaped(self.parameter.values.cov)

    @property
    def weights(self) -> np.ndarray:
        """The last axis has the components of the continuous parents, in their order."""
        rows = self.parameter.values.weights
        return rows.reshape(self.parameter.values.shape + rows.shape[1 if self._is_vector else 2 :]).copy()

    def _shaped(self, rows: np.ndarray) -> np.ndarray:
        return rows.reshape(self.parameter.values.shape + (rows.shape[1:] if self._is_vector else ())).copy()

    def bind(self, child: Variable) -> None:
        if not isinstance(child, Continuous):
            raise ModelError("a Gaussian is for continuous variables")
        inputs = sum(len(p.variable.columns) for p in self.parts if isinstance(p.variable, Continuous))
        needed = (*sizes_of(self.switches), len(child.columns), inputs)
        if self.parameter.bound is None:
            self.parameter.bound = self._read(child, inputs)
        values = self.parameter.values
        if (*values.shape, *values.weights.shape[1:]) != needed:
            raise ModelError(f"its Gaussian was made for other sizes than those of {[*self.parts, child]}")
        self._check_label_order(self.switches)
        self._is_vector = child.is_vector

    def _read(self, child: Continuous, inputs: int) -> GaussianValues:
        shape, size = sizes_of(self.switches), len(child.columns)
        own = (size,) if child.is_vector else ()
        if (self._weights is None) == bool(inputs):
            raise ModelError("a Gaussian takes weights= if, and only if, it has continuous parents")
        mean = _spread("mean", self._mean, shape, own, ())
        weights = _spread("weights", self._weights if inputs else 0, shape, (*own, inputs), *[own] * (inputs <= 1), ())
        cov, diagonal = _covariances(self._cov, shape, own)
        if self._diagonal and (cov * (1 - np.eye(size))).any():
            raise ModelError("cov must be diagonal, since diagonal=True")
        return GaussianValues(
            shape=shape,
            mean=mean.reshape(-1, size),
            cov=cov.reshape(-1, size, size),
            weights=weights.reshape(prod(shape), size, inputs),
            fixed=fixed_rows(self.switches, np.arange(prod(shape)), self._fixed),
            diagonal=diagonal or self._diagonal,
            learning=self._learning,
        )


def as_continuous_cpd(given: object, child: Continuous) -> CPD:
    """A number, or a copy of another continuous variable, is a fixed Gaussian with no variance."""
    size = len(child.columns)
    if isinstance(given, list | tuple | np.ndarray):
        return Gaussian([], given, 0.0, fixed=True)
    if is_frozen(given) or isinstance(given, (Distribution, *OBSERVED_FAMILIES.values())):
        return Emission([], given)
    cpd = as_cpd(given)
    if isinstance(cpd, Constant) and not cpd.categories:
        return Gaussian([], np.full(size if child.is_vector else (), cpd.value), 0.0, fixed=True)
    if isinstance(cpd, Reference) and isinstance(cpd.variable, Continuous):
        mean, weights = (np.zeros(size), np.eye(size)) if child.is_vector else (0.0, 1.0)
        return Gaussian([cpd], mean, 0.0, weights=weights, fixed=True)
    if isinstance(cpd, Cases):
        branches = tuple((condition, as_continuous_cpd(outcome, child)) for condition, outcome in cpd.branches)
        return Cases(branches, as_continuous_cpd(cpd.default, child))
    return cpd


def _spread(
    name: str, source: Any, shape: tuple[int, ...], own: tuple[int, ...], *shorter: tuple[int, ...]
) -> np.ndarray:
    """An array of shape `shape + own`, from one that may leave out the parents' axes or its own last ones."""
    values = as_floats(source, name)
    if not np.isfinite(values).all():
        raise ModelError(f"{name} must be finite")
    for form in (own, *shorter):
        if values.shape in (shape + form, form):
            return np.broadcast_to(values.reshape(values.shape + (1,) * (len(own) - len(form))), shape + own).copy()
    raise ModelError(f"{name} has shape {values.shape}, but {shape + own} is needed")


def _covariances(source: Any, shape: tuple[int, ...], own: tuple[int, ...]) -> tuple[np.ndarray, bool]:
    """The matrices, and whether they were given as variances."""
    identity = np.eye(prod(own))
    if source is None:
        return np.tile(identity, (prod(shape), 1, 1)), False
    given = as_floats(source, "cov").shape
    if shape and own and given == own * 2 == shape + own:
        raise ModelError(f"cov of shape {given} could be one matrix or rows of variances; give {shape + own * 2}")
    diagonal = not own or given not in (shape + own * 2, own * 2)
    if diagonal:
        cov = _spread("cov", source, shape, own, ()).reshape(-1, prod(own), 1) * identity
    else:
        cov = _spread("cov", source, shape, own * 2).reshape(-1, *own * 2)
    check_covariances(cov)
    return cov, diagonal


def check_covariances(cov: np.ndarray) -> None:
    spread = np.sqrt(np.abs(np.einsum("kii->ki", cov)))
    spread[spread == 0] = 1.0
    scaled = cov / spread[:, :, None] / spread[:, None, :]
    if not np.allclose(scaled, scaled.swapaxes(1, 2), rtol=0, atol=1e-9) or np.linalg.eigvalsh(scaled).min() < -1e-12:
        raise ModelError("cov must be a variance of 0 or more, or a symmetric positive semi-definite matrix")
