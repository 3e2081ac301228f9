"""The functions that expressions can call."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np

from dbn_engine.distributions.expression import Expression, Operation, as_expression
from dbn_engine.errors import ModelError
from dbn_engine.labels import UNKNOWN, Label, Labels, as_label
from dbn_engine.rows import Rows
from dbn_engine.variables import Reference


def minimum(first: object, *others: object) -> Expression:
    """The least of some numbers, or the earliest of some labels.

    Parameters
    ----------
    first, *others : expression, number or label
        Text labels compare in the order that their variable declares.

    Returns
    -------
    Expression
        For a CPD, a condition or a utility.

    Examples
    --------
    >>> from dbn_engine import DBN, minimum
    >>> net = DBN()
    >>> age = net.discrete("age", range(10))
    >>> age.define(minimum(age.prev + 1, 9), initial=0)
    """
    return reduce(lambda left, right: Operation("minimum", left, right), others, as_expression(first))


def maximum(first: object, *others: object) -> Expression:
    """The greatest of some numbers, or the latest of some labels.

    Parameters
    ----------
    first, *others : expression, number or label
        Text labels compare in the order that their variable declares.

    Returns
    -------
    Expression
        For a CPD, a condition or a utility.

    Examples
    --------
    >>> from dbn_engine import DBN, maximum
    >>> net = DBN()
    >>> stock = net.discrete("stock", range(10))
    >>> stock.define(maximum(stock.prev - 1, 0), initial=9)
    """
    return reduce(lambda left, right: Operation("maximum", left, right), others, as_expression(first))


def lookup(entries: Any, *indices: object) -> Expression:
    """An entry of an array, or of a mapping from each label of one variable.

    Parameters
    ----------
    entries : array or mapping
        Numbers or labels.
    *indices : expression
        One for each axis. A number counts from 0, and a text label stands for its position.

    Returns
    -------
    Expression
        For a CPD, a condition or a utility.

    Examples
    --------
    >>> from dbn_engine import DBN, lookup
    >>> net = DBN()
    >>> health = net.discrete("health", ["ok", "worn"])
    >>> net.utility("loss", lookup({"ok": 0, "worn": 20}, health))
    """
    if not isinstance(entries, Mapping):
        return Lookup(entries, *indices)
    if len(indices) != 1 or not isinstance(key := indices[0], Reference):
        raise ModelError("lookup() in a mapping takes one discrete variable")
    labels = key.variable.discrete_labels("lookup()")
    for label in entries:
        labels.code(label, key)
    if absent := [label for label in labels if label not in entries]:
        raise ModelError(f"lookup() has no entry for {key} = {absent[0]!r}")
    return Lookup([entries[label] for label in labels], key.index)


def apply(
    function: Callable[..., Any],
    *arguments: object,
    labels: Iterable[Label] | None = None,
    name: str | None = None,
) -> Expression:
    """A Python function as an expression.

    A network file holds only the function's name; `DBN.load` must be handed the function again.

    Parameters
    ----------
    function : callable
        It takes whole columns as arrays, and returns one value for each row.
    *arguments : expression
        What it is called on.
    labels : list, optional
        What it may return, if not numbers.
    name : str, optional
        Its name in files and drawings. By default, its own.

    Returns
    -------
    Expression
        For a CPD, a condition or a utility.

    Examples
    --------
    >>> import numpy as np
    >>> from dbn_engine import DBN, apply
    >>> net = DBN()
    >>> age = net.discrete("age", range(10))
    >>> net.utility("upkeep", apply(np.sqrt, age))
    """
    return Call(function, name or getattr(function, "__name__", "function"), labels, *arguments)


class Lookup(Expression):
    parts: tuple[Expression, ...]
    is_ordered = False

    def __init__(self, entries: Any, *indices: object) -> None:
        self.parts = tuple(as_expression(index) for index in indices)
        self.entries = _as_array(entries)
        if not self.parts or self.entries.ndim != len(self.parts) or not self.entries.size:
            raise ModelError(f"{self} needs one index for each axis of an array, not {self.entries.shape}")
        self.results = self.entries
        if self.entries.dtype == object:
            flat = [as_label(entry) for entry in self.entries.flat]
            self.entries.flat[:] = flat
            self.categories = Labels(dict.fromkeys(flat))
            self.results = self.categories.encode(self.entries.ravel()).reshape(self.entries.shape)
        for part, length in zip(self.parts, self.entries.shape, strict=True):
            if part.categories is not None and not part.is_ordered:
                raise ModelError(f"the labels of {part} have no declared order; give it a variable of its own")
            if part.categories is not None and len(part.categories) != length:
                raise ModelError(f"{self} has {length} entries for the {len(part.categories)} labels of {part}")

    def evaluate(self, rows: Rows) -> np.ndarray:
        places = []
        for part, length in zip(self.parts, self.entries.shape, strict=True):
            place = part.evaluate(rows)
            if len(wrong := np.flatnonzero((place < 0) | (place >= length) | (place % 1 != 0))):
                raise ModelError(
                    f"{self} has entries 0 to {length - 1}, but is asked for entry "
                    f"{place[wrong[0]]}{self.situation(rows, wrong[0])}"
                )
            places.append(place.astype(np.int64))
        return self.results[tuple(places)]

    def __str__(self) -> str:
        entries = self.entries.tolist() if self.entries.size <= 6 else "[...]"
        return f"lookup({entries}, {', '.join(map(str, self.parts))})"


def _as_array(entries: Any) -> np.ndarray:
    """Finite numbers as such, and anything else as objects, to be checked one by one."""
    with suppress(ValueError):
        numbers = np.array(entries)
        if numbers.dtype.kind in "biuf" and np.isfinite(numbers).all():
            return numbers.astype(np.int64) if numbers.dtype.kind in "iu" else numbers
    return np.array(entries, dtype=object)


class Call(Expression):
    parts: tuple[Expression, ...]

    def __init__(
        self, function: Callable[..., Any], name: str, labels: Iterable[Label] | None, *arguments: object
    ) -> None:
        self.function, self.name = function, name
        self.parts = tuple(as_expression(argument) for argument in arguments)
        self.categories = None if labels is None else Labels(labels)

    def evaluate(self, rows: Rows) -> np.ndarray:
        result = np.asarray(self.function(*(part.values(rows) for part in self.parts)))
        if result.shape != (rows.count,):
            raise ModelError(f"{self} must return one value for each of {rows.count} rows, not {result.shape}")
        if self.categories is None:
            if result.dtype.kind not in "biuf":
                raise ModelError(f"{self} returns something other than numbers, so apply() needs labels=")
            return result
        codes = self.categories.encode(result)
        if (codes == UNKNOWN).any():
            self.categories.code(result[codes == UNKNOWN].tolist()[0], self)
        return codes

    def __str__(self) -> str:
        return f"{self.name}({', '.join(map(str, self.parts))})"
