"""The CPDs of continuous variables, and the interface for the distribution of an observed number."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from math import prod
from typing import Any, Self

import numpy as np

from dbn_engine.distributions.base import Parameter
from dbn_engine.distributions.durations import FAMILIES
from dbn_engine.distributions.parametric import Parametric
from dbn_engine.distributions.student import StudentT
from dbn_engine.distributions.table_input import fixed_rows, rows_by_label, sizes_of
from dbn_engine.errors import ModelError
from dbn_engine.rows import Rows, row_keys
from dbn_engine.variables import Continuous, Discrete, Reference, Variable


class ContinuousCPD(Parametric):
    """One distribution for each joint value of the discrete parents, whose sizes are its values' `shape`."""

    @property
    def switches(self) -> list[Reference]:
        """The discrete parents."""
        return [parent for parent in self.parts if isinstance(parent.variable, Discrete)]

    @property
    def inputs(self) -> list[Reference]:
        """The continuous parents."""
        return [parent for parent in self.parts if isinstance(parent.variable, Continuous)]

    def find_rows(self, rows: Rows, index: np.ndarray) -> np.ndarray:
        given = [rows.columns[parent.node][index] for parent in self.switches]
        return row_keys(given, self.parameter.values.shape, len(index))


class Distribution(ABC):
    """That of one observed number. A subclass is a frozen dataclass whose fields are its parameters."""

    @property
    def free_count(self: Any) -> int:
        """The numbers that `maximise` sets, for AIC and BIC. By default, all in its fields."""
        return sum(map(np.size, astuple(self)))

    @abstractmethod
    def log_density(self, values: np.ndarray) -> np.ndarray:
        """Of each value, or its log-probability for a count. It is -inf outside the support."""

    @abstractmethod
    def statistics(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weighted sufficient statistics. Those of two sets of values must add up to those of both."""

    @abstractmethod
    def maximise(self, statistics: np.ndarray) -> Self:
        """The M-step: the member of the family that explains these statistics best, with a floor on any spread."""

    @abstractmethod
    def sample(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Independent draws."""

    @abstractmethod
    def moments(self) -> tuple[float, float]:
        """The mean and the variance, which a query gives where the variable is not observed."""


OBSERVED_FAMILIES: dict[str, type] = {**FAMILIES, "studentt": StudentT}


def is_frozen(row: Any) -> bool:
    """Whether it is a distribution of scipy.stats, with its parameters given."""
    return all(hasattr(row, name) for name in ("dist", "args", "kwds"))


def check_row(row: Any) -> None:
    if is_frozen(row):
        if np.shape(support := row.support()) != (2,) or np.isnan(support).any():
            numbers = (*row.args, *row.kwds.values())
            raise ModelError(f"the parameters {numbers} give no one {row.dist.name} distribution")
    elif not isinstance(row, Distribution) and type(row) not in OBSERVED_FAMILIES.values():
        raise ModelError(
            f"Emission needs one distribution for each row, such as Poisson(2) or scipy.stats.beta(2, 5), not {row!r}"
        )


@dataclass(frozen=True, eq=False)
class EmissionValues:
    shape: tuple[int, ...]
    rows: tuple[Any, ...]
    fixed: np.ndarray


class Emission(ContinuousCPD):
    """The CPD of an observed number: an emission distribution for each value of its discrete parents.

    One more hidden parent makes it a mixture. `fit` keeps each row in its family.

    Parameters
    ----------
    parents : list of variables
        Discrete variables of this slice, or their `.prev`.
    distributions : nested list or mapping by label
        For each row a `Poisson`, which here includes 0; a `Normal`, with any mean; a `Geometric`, `Weibull`, `Gamma`,
        `LogNormal`, `Gompertz` or `StudentT`; or a frozen distribution of `scipy.stats`, which is never learned.
    fixed : bool or list, default False
        The rows that learning leaves alone, by their labels; True for all.

    Examples
    --------
    >>> from dbn_engine import DBN, Emission, Poisson
    >>> from inference import Engine
    >>> net = DBN()
    >>> health = net.discrete("health", ["ok", "worn"])
    >>> health.define([0.9, 0.1])
    >>> net.continuous("faults").define(Emission([health], {"ok": Poisson(1), "worn": Poisson(6)}))
    >>> Engine(net).query("health", {"faults": 5}).round(2).to_dict()
    {'ok': 0.15, 'worn': 0.85}
    """

    parameter: Parameter[EmissionValues]

    def __init__(
        self, parents: Sequence[Reference], distributions: Any = (), *, fixed: bool | Sequence[object] = False
    ) -> None:
        super().__init__(parents)
        self._given = distributions, fixed

    @property
    def distributions(self) -> list[Any]:
        """That of each row, in the rows' order."""
        return list(self.parameter.values.rows)

    def bind(self, child: Variable) -> None:
        if not isinstance(child, Continuous) or child.is_vector or self.inputs:
            raise ModelError("an Emission is for a continuous scalar whose parents are discrete")
        if self.parameter.bound is None:
            self.parameter.bound = self._read(*self._given)
        if self.parameter.values.shape != sizes_of(self.parts):
            raise ModelError(f"its Emission was made for other sizes than those of {list(self.parts)}")
        self._check_label_order(self.parts)

    def _read(self, distributions: Any, fixed: object) -> EmissionValues:
        shape = sizes_of(self.parts)
        rows = tuple(rows_by_label(self.parts, distributions, "Emission").values())
        if len(rows) != prod(shape):
            raise ModelError(f"Emission needs one distribution for each joint value of {list(self.parts)}")
        for row in rows:
            check_row(row)
        return EmissionValues(shape, rows, fixed_rows(self.parts, np.arange(len(rows)), fixed))
