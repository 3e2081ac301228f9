"""What the CPDs whose probabilities are a function of inputs have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dbn_engine.distributions.base import CPD, Parameter
from dbn_engine.distributions.expression import Expression, as_number
from dbn_engine.distributions.parametric import Parametric
from dbn_engine.distributions.table_input import as_floats, row_name, sizes_of
from dbn_engine.errors import ModelError
from dbn_engine.rows import Rows, find, row_keys
from dbn_engine.variables import Discrete, Input, Reference


@dataclass(frozen=True, eq=False)
class RegressionValues(ABC):
    """Row i is for the codes `given[:, i]` of the discrete parents, whose sizes are `shape`."""

    shape: tuple[int, ...]
    given: np.ndarray
    weights: np.ndarray
    """Its last axis has the inputs."""
    fixed: np.ndarray
    tied: bool
    ridge: np.ndarray
    """The precision of a normal prior on the weights about 0: one number, or a matrix."""

    @cached_property
    def keys(self) -> np.ndarray:
        return row_keys(list(self.given), self.shape, self.given.shape[1])

    @abstractmethod
    def log_probabilities(self, terms: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """By row of inputs, and by term."""

    def log_pairs(self, terms: np.ndarray, inputs: np.ndarray, term: np.ndarray, run: np.ndarray) -> np.ndarray:
        """The same for some pairs of a term and a row of inputs, which come in the order of the rows."""
        return self.log_probabilities(terms, inputs)[run, term]


class InputDriven(CPD, ABC):
    """Its draws list the possible outcomes alone. Their probabilities are terms of its regression's values."""

    regression: Regression

    @abstractmethod
    def terms(self, rows: Rows, codes: np.ndarray, child: Discrete) -> np.ndarray:
        """For each row and its outcome, some whole numbers that name the probability. The first is the stored row."""


class Regression(Parametric, InputDriven):
    """Its parents are discrete variables, and inputs or formulas in them."""

    parameter: Parameter

    def __init__(self, parents: Sequence[Any], weights: Any, fixed: object, tied: bool, ridge: Any) -> None:
        super().__init__(parents)
        self._weights, self._fixed, self._ridge = deepcopy((weights, fixed, ridge))
        self._tied = bool(tied)

    @property
    def regression(self) -> Regression:  # type: ignore[override]
        """The CPD that holds the weights: this one."""
        return self

    @property
    def switches(self) -> list[Reference]:
        """The discrete parents."""
        return [parent for parent in self.parts if _is_discrete(parent)]

    @property
    def inputs(self) -> list[Expression]:
        """The other parents, in their order."""
        return [parent for parent in self.parts if not _is_discrete(parent)]

    def input_values(self, rows: Rows) -> np.ndarray:
        return np.column_stack([one.evaluate(rows) for one in self.inputs]).astype(float, copy=False)

    def find_rows(self, rows: Rows, index: np.ndarray) -> np.ndarray:
        values = self.parameter.values
        given = [rows.columns[parent.node][index] for parent in self.switches]
        found = find(values.keys, row_keys(given, values.shape, len(index)))
        if len(absent := np.flatnonzero(found < 0)):
            name = row_name(self.switches, [column[absent[0]] for column in given])
            raise ModelError(f"its {type(self).__name__} lacks {name}, which can be reached")
        return found

    def _checked(self, parents: object) -> tuple[Reference, ...]:
        name = type(self).__name__
        if not isinstance(parents, list | tuple) or not all(isinstance(parent, Expression) for parent in parents):
            raise ModelError(f"{name} takes a list of parents first, such as [health.prev, load]")
        super()._checked([parent for parent in parents if isinstance(parent, Reference)])
        others = [as_number(parent, name) for parent in parents if not _is_discrete(parent)]
        for parent in others:
            variables = [found.variable for found in parent.references.values()]
            if not variables or not all(isinstance(variable, Input) for variable in variables):
                raise ModelError(f"a parent of {name} is a discrete variable, or a formula in inputs; not '{parent}'")
        if not others:
            raise ModelError(f"{name} needs an input among its parents; declare one with net.input()")
        return tuple(parents)

    def _check_sizes(self) -> None:
        values = self.parameter.values
        if (values.shape, values.weights.shape[-1]) != (sizes_of(self.switches), len(self.inputs)):
            raise ModelError(f"its {type(self).__name__} was made for other sizes than those of {list(self.parts)}")

    def _read_weights(self, own: tuple[int, ...]) -> np.ndarray:
        """With the discrete parents' axes, these, and one for the inputs. The first and the last may be left out."""
        shape, count = sizes_of(self.switches), len(self.inputs)
        weights = as_floats(self._weights, "weights")
        if not np.isfinite(weights).all():
            raise ModelError("weights must be finite")
        if not weights.ndim and not weights:
            return np.zeros((*shape, *own, count))
        if weights.shape not in ((*shape, *own, count), (*own, count)):
            if count > 1 or weights.shape not in ((*shape, *own), own):
                needed = f"{(*shape, *own, count)}, or {(*own, count)} for all rows alike"
                raise ModelError(f"weights has shape {weights.shape}, but {list(self.parts)} need {needed}")
            weights = weights[..., None]
        weights = np.broadcast_to(weights, (*shape, *own, count))
        if self._tied and np.ptp(weights.reshape(-1, *own, count), axis=0).any():
            raise ModelError("with tied=True, all rows have the same weights")
        return weights

    def _read_ridge(self, size: int | None = None) -> np.ndarray:
        check_ridge(ridge := as_floats(self._ridge, "ridge"), size)
        return ridge


def check_ridge(ridge: np.ndarray, size: int | None) -> None:
    """`size` is that of the matrix, where one may be given."""
    if ridge.shape in ((), (size, size)) and np.isfinite(ridge).all():
        matrix = np.atleast_2d(ridge)
        if np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix).min() >= -1e-9 * np.abs(matrix).max():
            return
    raise ModelError(f"ridge must be a number of 0 or more{f', or a {size} x {size} precision matrix' * bool(size)}")


def _is_discrete(parent: object) -> bool:
    return isinstance(parent, Reference) and isinstance(parent.variable, Discrete)
