"""Sojourn times that inputs speed up or slow down."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dbn_engine.distributions.base import Draw, Parameter
from dbn_engine.distributions.curves import ENDS, GOES_ON, LASTS, REACHES, Curve, curves_of, log_terms
from dbn_engine.distributions.durations import Duration, Poisson
from dbn_engine.distributions.regression import InputDriven, Regression, RegressionValues
from dbn_engine.distributions.table import check_counts_steps
from dbn_engine.distributions.table_input import as_floats, fixed_rows, row_name, rows_by_label, sizes_of
from dbn_engine.errors import ModelError
from dbn_engine.rows import Rows, row_keys
from dbn_engine.variables import Discrete, Reference, Variable


@dataclass(frozen=True, eq=False)
class AcceleratedValues(RegressionValues):
    durations: tuple[Duration, ...]
    prior: float

    def log_probabilities(self, terms: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        logs = np.empty((len(terms), len(inputs)))
        for row, own in curves_of(terms):
            logs[own] = log_terms(self.durations[row], inputs @ self.weights[row], terms[own])
        return logs.T

    def log_pairs(self, terms: np.ndarray, inputs: np.ndarray, term: np.ndarray, run: np.ndarray) -> np.ndarray:
        logs = np.empty(len(term))
        for curve in Curve.each(terms, term, run):
            logs[curve.pairs] = curve.logs(self.durations[curve.row], inputs[curve.runs] @ self.weights[curve.row])
        return logs


class SojournView(InputDriven):
    """One of the ways to use an `Accelerated`: as a length, or with an `age` as a hazard."""

    regression: Accelerated
    is_joined = False
    age: Reference | None = None

    def ends(self, age: Reference) -> SojournView:
        """The hazard: the CPD of a variable with the labels False and True, that says if the sojourn ends now.

        It follows the inputs of each step, so use it where they change during a sojourn.

        Parameters
        ----------
        age : variable
            The steps that the sojourn has lasted, with the labels 1, 2, 3, ... If it stops counting at its last label,
            the hazard stays as it is there.

        Returns
        -------
        CPD
        """
        if not isinstance(age, Reference) or self.age is not None:
            raise ModelError("ends() takes the variable that counts the steps of the sojourn, such as age.prev")
        check_counts_steps(age.variable, "the age in ends()")
        return DerivedSojourn(self.regression, self.is_joined, age)

    def bind(self, child: Variable) -> None:
        if self.age is None:
            check_counts_steps(child, "Accelerated")
        elif child.discrete_labels("ends()").values != (False, True):
            raise ModelError("ends() is the CPD of a variable with the labels [False, True]")
        self.regression.read()

    def list_draws(self, rows: Rows, index: np.ndarray, child: Discrete) -> Iterator[Draw]:
        self.regression.find_rows(rows, index)
        size = len(child.domain)
        yield Draw(index, np.zeros_like(index), np.full_like(index, size), np.arange(size))

    def terms(self, rows: Rows, codes: np.ndarray, child: Discrete) -> np.ndarray:
        found = self.regression.find_rows(rows, np.arange(rows.count))
        if self.age is None:
            kinds, steps = np.where(codes + 1 == len(child.domain), REACHES, LASTS), codes + 1
        else:
            kinds, steps = np.where(codes, ENDS, GOES_ON), rows.columns[self.age.node] + 1
        return np.column_stack([found, np.full_like(found, self.is_joined), kinds, steps])


class DerivedSojourn(SojournView):
    def __init__(self, regression: Accelerated, is_joined: bool, age: Reference | None = None) -> None:
        self.regression, self.is_joined, self.age = regression, is_joined, age
        self.parts = (regression,) if age is None else (regression, age)

    def __repr__(self) -> str:
        return f"{self.regression}{'.remaining()' * self.is_joined}{'' if self.age is None else f'.ends({self.age})'}"


class Accelerated(Regression, SojournView):  # type: ignore[misc]
    """Sojourn times that inputs speed up: an accelerated failure time model for each value of the discrete parents.

    Time runs `exp(weights @ inputs)` times as fast, so a positive weight shortens a sojourn. As the CPD of a variable
    that counts steps from 1, it draws the whole length under the inputs of that step, as `Sojourn` does. For inputs
    that change during a sojourn, count its age upwards and use `ends`.

    Parameters
    ----------
    parents : list
        Discrete variables, and at least one input or formula in inputs, such as `load ** 2`.
    distributions : distribution, list or mapping
        Those where all inputs are 0, such as `Weibull(12, 2)`: nested like the discrete parents, or mapped by their
        labels. A mapping may leave out rows that are never used.
    weights : array, default 0
        By the discrete parents and the input. The parents' axes may be left out to be the same for all rows, and the
        last if there is one input.
    fixed : bool or list, default False
        The rows that `fit` leaves as they are, by their labels; True for all.
    tied : bool, default False
        Whether `fit` learns one set of weights for all rows.
    prior : float, default 0
        The precision of a normal prior on the logarithms of each distribution's parameters, about the declared ones.
    ridge : float or array, default 0
        The precision of a normal prior about 0 on each weight; or a precision matrix for them all, row after row.

    Examples
    --------
    >>> from dbn_engine import DBN, Accelerated, Weibull, minimum, when
    >>> net = DBN()
    >>> load = net.input("load")
    >>> age = net.discrete("age", range(1, 101))
    >>> failed = net.discrete("failed", [False, True])
    >>> life = Accelerated([load], Weibull(12, 2), weights=0.7)
    >>> age.define(minimum(age.prev + 1, 100), initial=1)
    >>> failed.define(when(failed.prev).then(True).otherwise(life.ends(age.prev)), initial=False)
    >>> life.weights.tolist()
    [0.7]
    """

    parameter: Parameter[AcceleratedValues]

    def __init__(
        self,
        parents: Sequence[Any],
        distributions: Any = (),
        *,
        weights: Any = 0.0,
        fixed: bool | Sequence[object] = False,
        tied: bool = False,
        prior: float = 0.0,
        ridge: Any = 0.0,
    ) -> None:
        super().__init__(parents, weights, fixed, tied, ridge)
        self._source, self._prior = distributions, prior

    @property
    def distributions(self) -> list[Duration]:
        """That of each row where all inputs are 0, in the rows' order."""
        return list(self.parameter.values.durations)

    @property
    def weights(self) -> np.ndarray:
        """By the discrete parents and the input; 0 in a row that was left out."""
        values = self.parameter.values
        dense = np.zeros((np.prod(values.shape, dtype=int), len(self.inputs)))
        dense[values.keys] = values.weights
        return dense.reshape(*values.shape, -1)

    def remaining(self) -> SojournView:
        """The steps left in a sojourn that is met at a random time.

        Returns
        -------
        CPD
            It has `ends` too, whose age then counts from that meeting.
        """
        return DerivedSojourn(self, is_joined=True)

    def read(self) -> None:
        if self.parameter.bound is None:
            self.parameter.bound = self._read()
        self._check_sizes()
        self._check_label_order(self.switches)

    def _read(self) -> AcceleratedValues:
        shape, rows = sizes_of(self.switches), rows_by_label(self.switches, self._source, "Accelerated")
        if not rows:
            raise ModelError("Accelerated is given no distribution")
        for codes, duration in rows.items():
            check_has_speed(duration, row_name(self.switches, np.array(codes)))
        if (prior := as_floats(self._prior, "prior")).ndim or not 0 <= prior < np.inf:
            raise ModelError(f"prior must be a number of 0 or more, not {self._prior!r}")
        given = np.array(list(rows), dtype=np.int64).reshape(len(rows), len(shape)).T
        keys, count = row_keys(list(given), shape, len(rows)), len(self.inputs)
        return AcceleratedValues(
            shape=shape,
            given=given,
            weights=self._read_weights(()).reshape(-1, count)[keys],
            fixed=fixed_rows(self.switches, keys, self._fixed),
            tied=self._tied,
            ridge=self._read_ridge(count if self._tied else count * len(rows)),
            durations=tuple(rows.values()),
            prior=float(prior),
        )


def check_has_speed(duration: object, name: str) -> None:
    if not isinstance(duration, Duration) or isinstance(duration, Poisson):
        raise ModelError(
            f"{name} needs a distribution of time that can be sped up, such as Weibull(12, 2); not {duration}"
        )
    duration.survival(1)
