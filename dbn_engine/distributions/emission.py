"""The CPDs of continuous variables, and the interface for the distribution of an observed number."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from math import prod
from typing import Any, Self

import numpy as np

from dbn_engine.distributions.base import Parameter
from dbn_engine.distributions.parametric import Parametric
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


@dataclass(frozen=True, eq=False)
class EmissionValues:
    shape: tuple[int, ...]
    rows: tuple[Distribution, ...]
    fixed: np.ndarray


class Emission(ContinuousCPD):
    """A `Distribution` for each joint value of discrete parents. They and `fixed` are given as for `Sojourn`."""

    parameter: Parameter[EmissionValues]

    def __init__(
        self, parents: Sequence[Reference], distributions: Any = (), *, fixed: bool | Sequence[object] = False
    ) -> None:
        super().__init__(parents)
        self._given = distributions, fixed

    @property
    def distributions(self) -> list[Distribution]:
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
        if len(rows) != prod(shape) or not all(isinstance(row, Distribution) for row in rows):
            raise ModelError(f"Emission needs a Distribution for each joint value of {list(self.parts)}")
        return EmissionValues(shape, rows, fixed_rows(self.parts, np.arange(len(rows)), fixed))
