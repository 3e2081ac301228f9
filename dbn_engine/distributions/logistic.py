"""The logistic CPD."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dbn_engine.distributions.base import Draw, Parameter
from dbn_engine.distributions.regression import Regression, RegressionValues
from dbn_engine.distributions.table_input import as_floats, read_cpt, sizes_of, with_learning_options
from dbn_engine.errors import ModelError
from dbn_engine.rows import Rows, find
from dbn_engine.variables import Discrete, Variable


@dataclass(frozen=True, eq=False)
class LogisticValues(RegressionValues):
    """Row i owns the entries from `starts[i]` to `starts[i + 1]`. Each has a code, an intercept and weights."""

    size: int
    """The number of the child's labels."""
    starts: np.ndarray
    codes: np.ndarray
    intercepts: np.ndarray
    prior: np.ndarray
    """Pseudo-counts where all inputs are 0, one for each entry."""

    @cached_property
    def entry_rows(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def log_entries(self, inputs: np.ndarray) -> np.ndarray:
        """By row of inputs, and by entry."""
        scores = self.intercepts + inputs @ self.weights.T
        return scores - np.logaddexp.reduceat(scores, self.starts[:-1], axis=1)[:, self.entry_rows]

    def log_probabilities(self, terms: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        return self.log_entries(inputs)[:, terms[:, 1]]


class Logistic(Regression):
    """A CPT that inputs tilt: a multinomial logistic regression for each joint value of the discrete parents.

    The probability of a label is proportional to `probabilities[label] * exp(weights[label] @ inputs)`.

    Parameters
    ----------
    parents : list
        Discrete variables, and at least one input or formula in inputs, such as `load ** 2`.
    probabilities : array or mapping, optional
        Those where all inputs are 0, in any form that `Table` takes. A zero stays zero. By default they are even.
    weights : array, default 0
        By the discrete parents, the child's label and the input. The parents' axes may be left out to be the same for
        all rows, and the last if there is one input. Only differences between the labels of a row matter.
    fixed : bool or list, default False
        The rows that `fit` leaves as they are, by their labels; True for all.
    tied : bool, default False
        Whether `fit` learns one set of weights for all rows.
    prior : float or array, default 0
        Pseudo-counts as for `Table`, imagined where all inputs are 0.
    ridge : float, default 0
        The precision of a normal prior about 0 on each weight, measured from the first possible label of its row.

    Examples
    --------
    >>> from dbn_engine import DBN, Logistic
    >>> net = DBN()
    >>> load = net.input("load")
    >>> health = net.discrete("health", ["ok", "failed"])
    >>> wear = Logistic([health.prev, load], [[0.99, 0.01], [0, 1]], weights=[0, 0.5])
    >>> health.define(wear, initial="ok")
    >>> wear.to_array([4.0])[0].round(3).tolist()
    [0.931, 0.069]
    """

    parameter: Parameter[LogisticValues]

    def __init__(
        self,
        parents: Sequence[Any],
        probabilities: Any = None,
        *,
        weights: Any = 0.0,
        fixed: bool | Sequence[object] = False,
        tied: bool = False,
        prior: Any = 0.0,
        ridge: float = 0.0,
    ) -> None:
        super().__init__(parents, weights, fixed, tied, ridge)
        self._source, self._prior = deepcopy((probabilities, prior))

    @property
    def weights(self) -> np.ndarray:
        """By the discrete parents, the child's label and the input; 0 for a label that a row rules out."""
        return self._dense(self.parameter.values.weights)

    def to_array(self, inputs: Any = None) -> np.ndarray:
        """The CPT at some values of the inputs.

        Parameters
        ----------
        inputs : array, optional
            One number for each parent that is not discrete, in their order. By default all are 0.

        Returns
        -------
        numpy.ndarray
            With the discrete parents' axes first.
        """
        given = np.zeros(len(self.inputs)) if inputs is None else as_floats(inputs, "inputs").ravel()
        if len(given) != len(self.inputs):
            raise ModelError(f"{self} needs one number for each of {self.inputs}")
        return self._dense(np.exp(self.parameter.values.log_entries(given[None])[0]))

    def _dense(self, entries: np.ndarray) -> np.ndarray:
        values = self.parameter.values
        dense = np.zeros((*values.shape, values.size, *entries.shape[1:]))
        dense[(*values.given[:, values.entry_rows], values.codes)] = entries
        return dense

    def bind(self, child: Variable) -> None:
        (size,) = sizes_of([child])
        if self.parameter.bound is None:
            self.parameter.bound = self._read(child, size)
        self._check_sizes()
        if self.parameter.values.size != size:
            raise ModelError(f"its Logistic was made for {self.parameter.values.size} labels")
        self._check_label_order([*self.switches, child])

    def _read(self, child: Variable, size: int) -> LogisticValues:
        axes = [*self.switches, child]
        table = with_learning_options(axes, read_cpt(axes, self._source), self._fixed, self._prior)
        return LogisticValues(
            shape=table.shape[:-1],
            given=table.given,
            weights=self._read_weights((size,))[tuple(table.coordinates)],
            fixed=table.fixed,
            tied=self._tied,
            ridge=self._read_ridge(),
            size=size,
            starts=table.starts,
            codes=table.codes,
            intercepts=np.log(table.probabilities),
            prior=table.prior,
        )

    def list_draws(self, rows: Rows, index: np.ndarray, child: Discrete) -> Iterator[Draw]:
        values, found = self.parameter.values, self.find_rows(rows, index)
        yield Draw(index, values.starts[found], values.starts[found + 1], values.codes)

    def terms(self, rows: Rows, codes: np.ndarray, child: Discrete) -> np.ndarray:
        values, found = self.parameter.values, self.find_rows(rows, np.arange(rows.count))
        entries = find(values.entry_rows * values.size + values.codes, found * values.size + codes)
        return np.column_stack([found, entries])
