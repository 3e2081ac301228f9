"""Takes the inputs out of the CPDs of a network, so that one compiled program serves any values of them.

What depends on inputs becomes a `Driven` CPD. The compiler lists only its possible outcomes, and their probabilities
weigh those at each step, as evidence does. A choice that inputs decide becomes a hidden variable of its own, so the
CPDs among which it chooses stay as they are.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from dbn_engine import ModelError
from dbn_engine.internal import (
    CPD,
    Cases,
    Constant,
    ContinuousCPD,
    Discrete,
    Draw,
    Expression,
    Input,
    InputDriven,
    Labels,
    Node,
    Operation,
    Rows,
    Variable,
    distinct,
    first_of,
    row_keys,
)
from inference.compiler.slots import Overrides, values_of


def inputs_of(cpd: CPD) -> list[Node]:
    return [node for node, found in cpd.references.items() if isinstance(found.variable, Input)]


class Driven(CPD, ABC):
    """Its parents are the discrete variables that it reads, and `inputs` are the others."""

    is_random = True

    def __init__(self, read: Iterable[CPD]) -> None:
        found = {node: reference for cpd in read for node, reference in cpd.references.items()}
        self.inputs = [node for node, reference in found.items() if isinstance(reference.variable, Input)]
        self.references = {node: reference for node, reference in found.items() if node not in self.inputs}

    @abstractmethod
    def terms(self, rows: Rows, codes: np.ndarray, child: Discrete) -> np.ndarray:
        """For each row and its outcome, some whole numbers that name the probability."""

    @abstractmethod
    def log_probabilities(self, terms: np.ndarray, inputs: Rows, child: Discrete, overrides: Overrides) -> np.ndarray:
        """By row of inputs, and by term."""


class Regressed(Driven):
    def __init__(self, cpd: InputDriven) -> None:
        super().__init__([cpd])
        self.cpd, self.regression, self.parts = cpd, cpd.regression, (cpd,)

    def list_draws(self, rows: Rows, index: np.ndarray, child: Discrete) -> Iterator[Draw]:
        return self.cpd.list_draws(rows, index, child)

    def terms(self, rows: Rows, codes: np.ndarray, child: Discrete) -> np.ndarray:
        return self.cpd.terms(rows, codes, child)

    def log_probabilities(self, terms: np.ndarray, inputs: Rows, child: Discrete, overrides: Overrides) -> np.ndarray:
        values = values_of(self.regression.parameter, overrides)
        return values.log_probabilities(terms, self.regression.input_values(inputs))


class _Computed(Driven):
    """One outcome is certain. A term is the parents' codes, and then the outcome's."""

    @abstractmethod
    def outcome(self, rows: Rows, child: Discrete) -> np.ndarray:
        """On rows that have the inputs too."""

    def terms(self, rows: Rows, codes: np.ndarray, child: Discrete) -> np.ndarray:
        return np.column_stack([*(rows.columns[node] for node in self.references), codes])

    def log_probabilities(self, terms: np.ndarray, inputs: Rows, child: Discrete, overrides: Overrides) -> np.ndarray:
        first, place = distinct_terms(terms[:, :-1])
        columns = {node: np.tile(terms[first, number], inputs.count) for number, node in enumerate(self.references)}
        columns |= {node: np.repeat(inputs.columns[node], len(first)) for node in self.inputs}
        codes = self.outcome(Rows(columns, inputs.count * len(first)), child).reshape(inputs.count, len(first))
        return np.where(codes[:, place] == terms[:, -1], 0.0, -np.inf)


class _Formula(_Computed):
    """It is evaluated only where the `choice` that holds it leads to it, since that may guard it."""

    def __init__(self, formula: Expression, choice: CPD) -> None:
        super().__init__([formula, *_conditions(choice)])
        self.formula, self.choice, self.parts = formula, choice, (formula,)

    def list_draws(self, rows: Rows, index: np.ndarray, child: Discrete) -> Iterator[Draw]:
        size = len(child.domain)
        yield Draw(index, np.zeros_like(index), np.full_like(index, size), np.arange(size))

    def outcome(self, rows: Rows, child: Discrete) -> np.ndarray:
        codes = np.full(rows.count, -1)
        for cpd, index in self.choice.route(rows, np.arange(rows.count)):
            for draw in cpd.list_draws(rows, index, child) if cpd is self.formula else ():
                codes[draw.rows] = draw.codes
        return codes


class _Case(_Computed):
    """The number of the CPD that a choice leads to."""

    def __init__(self, choice: CPD) -> None:
        self.parts = tuple(_conditions(choice))
        super().__init__(self.parts)
        self.choice = choice
        self.numbers = {id(cpd): number for number, cpd in enumerate(_outcomes(choice))}

    def list_draws(self, rows: Rows, index: np.ndarray, child: Discrete) -> Iterator[Draw]:
        is_possible = np.zeros((rows.count, len(self.numbers)), dtype=bool)
        for cpd, own in _possible_routes(self.choice, rows, index):
            is_possible[own, self.numbers[id(cpd)]] = True
        ends = np.cumsum(is_possible[index].sum(axis=1))
        yield Draw(index, np.append(0, ends)[:-1], ends, np.nonzero(is_possible[index])[1])

    def outcome(self, rows: Rows, child: Discrete) -> np.ndarray:
        codes = np.empty(rows.count, dtype=np.int64)
        for cpd, index in self.choice.route(rows, np.arange(rows.count)):
            codes[index] = self.numbers[id(cpd)]
        return codes


def without_inputs(variable: Variable, cpds: Sequence[CPD], case_name: str) -> dict[Variable, list[CPD]]:
    """A variable's CPDs by phase, after those of the variable that says which of its cases holds, if it needs one."""
    choices = [cpd for cpd in cpds if any(map(inputs_of, _conditions(cpd)))]
    if not choices:
        lowered = {id(cpd): _with_driven_outcomes(cpd) for cpd in cpds}
        return {variable: [lowered[id(cpd)] for cpd in cpds]}
    count = max(len(_outcomes(cpd)) for cpd in choices)
    case = Discrete(variable.network, case_name, Labels(range(count)), None)
    pairs: dict[int, tuple[CPD, CPD]] = {}
    for cpd in cpds:
        if any(cpd is choice for choice in choices):
            *others, last = (_driven(outcome, cpd) for outcome in _outcomes(cpd))
            pairs[id(cpd)] = _Case(cpd), first_of(((case == number, one) for number, one in enumerate(others)), last)
        else:
            pairs[id(cpd)] = Constant(0), _with_driven_outcomes(cpd)
    return {owner: [pairs[id(cpd)][place] for cpd in cpds] for place, owner in enumerate((case, variable))}


def _with_driven_outcomes(cpd: CPD) -> CPD:
    if not isinstance(cpd, Cases) or not inputs_of(cpd):
        return _driven(cpd, cpd)
    branches = tuple((condition, _with_driven_outcomes(outcome)) for condition, outcome in cpd.branches)
    return Cases(branches, _with_driven_outcomes(cpd.default))


def _driven(cpd: CPD, choice: CPD) -> CPD:
    if not inputs_of(cpd) or isinstance(cpd, ContinuousCPD):
        return cpd
    if isinstance(cpd, InputDriven):
        return Regressed(cpd)
    if isinstance(cpd, Expression):
        return _Formula(cpd, choice)
    raise ModelError(f"{cpd} cannot read an input; give what the input decides a discrete variable of its own")


def _conditions(cpd: CPD) -> list[Expression]:
    if not isinstance(cpd, Cases):
        return []
    inner = (condition for outcome in cpd.outcomes for condition in _conditions(outcome))
    return [*(condition for condition, _ in cpd.branches), *inner]


def _outcomes(cpd: CPD) -> list[CPD]:
    """The distinct CPDs that a choice can lead to."""
    if not isinstance(cpd, Cases):
        return [cpd]
    return list({id(one): one for outcome in cpd.outcomes for one in _outcomes(outcome)}.values())


def _possible_routes(cpd: CPD, rows: Rows, index: np.ndarray) -> Iterator[tuple[CPD, np.ndarray]]:
    """As `route`, on rows without the inputs. One row may then go several ways."""
    if not isinstance(cpd, Cases):
        yield cpd, index
    elif len(index):
        condition, outcome = cpd.branches[0]
        may_hold, may_fail = _truth(condition, rows, index)
        yield from _possible_routes(outcome, rows, index[may_hold])
        yield from _possible_routes(cpd.rest, rows, index[may_fail])


def _truth(condition: Expression, rows: Rows, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether a condition may hold on each row, and whether it may fail, for some inputs."""
    if not inputs_of(condition):
        holds = condition.evaluate(rows.take(index, condition.references)).astype(bool)
        return holds, ~holds
    if not isinstance(condition, Operation) or condition.symbol not in ("&", "|", "~"):
        return np.ones(len(index), dtype=bool), np.ones(len(index), dtype=bool)
    may_hold, may_fail = np.stack([_truth(part, rows, index) for part in condition.parts], axis=1)
    if condition.symbol == "&":
        return may_hold.all(axis=0), may_fail.any(axis=0)
    if condition.symbol == "|":
        return may_hold.any(axis=0), may_fail.all(axis=0)
    return may_fail[0], may_hold[0]


def distinct_terms(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One of each distinct row of whole numbers, and each row's place among those."""
    return distinct(row_keys(list(terms.T), (terms.max(axis=0, initial=0) + 1).tolist(), len(terms)))


def driven_routes(
    cpd: CPD, child: Discrete, rows: Rows, codes: np.ndarray
) -> Iterator[tuple[Driven, np.ndarray, np.ndarray]]:
    """Each driven CPD that governs some of the rows, those rows, and the terms of their outcomes."""
    for one, index in cpd.route(rows, np.arange(rows.count)):
        if isinstance(one, Driven) and len(index):
            yield one, index, one.terms(rows.take(index, one.references), codes[index], child)


def log_driven(cpd: CPD, child: Discrete, rows: Rows, codes: np.ndarray, inputs: Rows) -> np.ndarray:
    """Under one row of inputs: the log-probability that they give each row's outcome, or 0 where they have no say."""
    logs = np.zeros(rows.count)
    for one, index, terms in driven_routes(cpd, child, rows, codes):
        first, place = distinct_terms(terms)
        logs[index] = one.log_probabilities(terms[first], inputs, child, {})[0, place]
    return logs
