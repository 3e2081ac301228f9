"""Tables whose rows are sojourn-time distributions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dbn_engine.distributions.durations import NEGLIGIBLE, Duration
from dbn_engine.distributions.table import Table, check_counts_steps
from dbn_engine.distributions.table_input import Axes, as_floats, compress, row_name, rows_by_label, sizes_of
from dbn_engine.distributions.table_values import TableValues
from dbn_engine.errors import ModelError
from dbn_engine.tails import warn_of_tail
from dbn_engine.variables import Reference, Variable

SojournTime = Duration | Sequence[float] | np.ndarray
"""A parametric distribution, or the probabilities of staying 1, 2, 3, ... steps."""


def longest_sojourn(sojourns: Sequence[SojournTime]) -> int:
    """How many steps a counter needs for these distributions."""
    if wrong := [one for one in sojourns if not isinstance(one, Duration) and not hasattr(one, "__len__")]:
        raise ModelError(
            f"a sojourn time is a distribution such as Weibull(12, 2), or a list of probabilities, not {wrong[0]!r}"
        )
    return max(sojourn.longest() if isinstance(sojourn, Duration) else len(sojourn) for sojourn in sojourns)


class Sojourn(Table):
    """Sojourn-time distributions: a table for a child that counts steps from 1.

    Parameters
    ----------
    parents : list of variables
        Discrete variables of this slice, or their `.prev`.
    laws : nested list or mapping by label
        For each row a family such as `Weibull`, or a list of probabilities. Learning keeps a row in its family.
    fixed : bool or list, default False
        The rows that learning leaves alone, by their labels; True for all.
    prior : float, default 0
        For a parametric row, the precision of a normal prior on the logarithms of its parameters, centred on their
        declared values. For a list, as for `Table`.
    tail : float, default 1e-12
        A parametric row is cut where less than this remains, or at the child's last label. The mass beyond is kept on
        the last step.

    Examples
    --------
    >>> from dbn_engine import DBN, Sojourn
    >>> net = DBN()
    >>> health = net.discrete("health", ["ok", "worn"])
    >>> duration = Sojourn([health], {"ok": [0, 0.5, 0.5], "worn": [1]})
    >>> net.discrete("duration", [1, 2, 3]).define(duration)
    >>> duration.to_array().tolist()
    [[0.0, 0.5, 0.5], [1.0, 0.0, 0.0]]
    """

    def __init__(
        self,
        parents: Sequence[Reference],
        laws: Any = (),
        *,
        fixed: bool | Sequence[object] = False,
        prior: Any = 0.0,
        tail: float = NEGLIGIBLE,
    ) -> None:
        super().__init__(parents, laws, fixed=fixed, prior=prior)
        self._tail = tail

    @property
    def laws(self) -> list[Duration | np.ndarray]:
        """The distribution in each row, in the rows' order."""
        values = self.parameter.values
        return [values.durations.get(row) or _histogram(values, row) for row in range(values.row_count)]

    @property
    def tails(self) -> np.ndarray:
        """For each row, the probability of the sojourns that are shortened to its last step."""
        values = self.parameter.values
        tails = np.zeros(values.row_count)
        for row, sojourn in values.durations.items():
            tails[row] = sojourn.survival(values.starts[row + 1] - values.starts[row])
        return tails

    def bind(self, child: Variable) -> None:
        check_counts_steps(child, "Sojourn")
        is_new = self.parameter.bound is None
        super().bind(child)
        if is_new and self.tails.max() > max(self._tail, NEGLIGIBLE):
            warn_of_tail(self.describe_cut(child.name), stacklevel=4)

    def describe_cut(self, child: str) -> str:
        values, row = self.parameter.values, int(self.tails.argmax())
        return (
            f"{child}: {values.durations[row]} outlasts the cap of {values.shape[-1]} steps with probability "
            f"{self.tails[row]:.6g}; those sojourns end at the cap"
        )

    def _read(self, axes: Axes) -> TableValues:
        sojourns = rows_by_label(axes[:-1], self._source, "Sojourn")
        if not sojourns:
            raise ModelError("Sojourn is given no distribution")
        coordinates, probabilities = [], []
        for given, sojourn in sojourns.items():
            codes, entries = self._entries(sojourn, sizes_of(axes)[-1], row_name(axes[:-1], np.array(given)))
            coordinates.append(np.vstack([*(np.full(len(codes), code) for code in given), codes]))
            probabilities.append(entries)
        values = compress(axes, np.hstack(coordinates), np.concatenate(probabilities))
        durations = {row: sojourn for row, sojourn in enumerate(sojourns.values()) if isinstance(sojourn, Duration)}
        return replace(values, durations=durations)

    def _entries(self, sojourn: SojournTime, cap: int, name: str) -> tuple[np.ndarray, np.ndarray]:
        if isinstance(sojourn, Duration):
            length = sojourn.longest(self._tail, cap)
            return np.arange(length), sojourn.probabilities(length)
        entries = as_floats(sojourn, name)
        if entries.ndim != 1 or not entries.any() or entries[cap:].any():
            raise ModelError(f"{name} must be a sojourn-time distribution, or up to {cap} probabilities that sum to 1")
        return np.flatnonzero(entries), entries[entries != 0]


def _histogram(values: TableValues, row: int) -> np.ndarray:
    return np.bincount(values.codes[values.span(row)], values.probabilities[values.span(row)])
