"""Sparse potentials: non-negative functions of discrete variables, held as their non-zero entries."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dbn_engine.errors import ModelError
from dbn_engine.memory import DEFAULT_MEMORY, require_memory
from dbn_engine.rows import distinct, matches, row_keys, unfold


@dataclass(frozen=True, eq=False)
class Potential:
    """A sparse factor: a function of discrete variables, held by its entries that are not zero.

    Values are kept as logarithms, so that no product underflows. Build one with `from_entries`, and multiply with `*`.

    Attributes
    ----------
    sizes : mapping
        The number of states of each variable.
    codes : ndarray
        Entry i lies at `codes[:, i]`, one code for each variable.
    log_values : ndarray
        The logarithm of each entry.

    Examples
    --------
    >>> from dbn_engine import Potential
    >>> joint = Potential.from_entries({"a": 2, "b": 2}, [[0, 0], [0, 1], [1, 1]], [0.5, 0.2, 0.3])
    >>> joint.sum_out(["b"]).values.round(2).tolist()
    [0.7, 0.3]
    """

    sizes: Mapping[Any, int]
    codes: np.ndarray
    log_values: np.ndarray

    @staticmethod
    def from_entries(sizes: Mapping[Any, int], codes: Any, values: Any) -> Potential:
        """Build a potential. Zeros are dropped, and repeated entries add up.

        Parameters
        ----------
        sizes : mapping
            The number of states of each variable.
        codes : array of int
            A row for each value, and a column for each variable.
        values : array
            Finite, and not negative.

        Returns
        -------
        Potential
            Over the variables of `sizes`.
        """
        weights = np.asarray(values, dtype=float)
        places = np.asarray(codes, dtype=np.int64)
        if weights.ndim != 1 or places.shape != (len(weights), len(sizes)):
            raise ModelError(f"a potential over {list(sizes)} needs {len(sizes)} codes for each value")
        if (places < 0).any() or (places >= np.array(list(sizes.values()))).any():
            raise ModelError(f"a code lies outside the sizes {dict(sizes)}")
        if not np.all(np.isfinite(weights) & (weights >= 0)):
            raise ModelError("the values of a potential must be finite and not negative")
        return Potential(dict(sizes), places[weights > 0].T, np.log(weights[weights > 0])).sum_out([])

    @property
    def values(self) -> np.ndarray:
        """The value of each entry."""
        return np.exp(self.log_values)

    def __len__(self) -> int:
        return len(self.log_values)

    def __mul__(self, other: Potential) -> Potential:
        return self.product(other)

    def product(self, other: Potential, memory: int = DEFAULT_MEMORY) -> Potential:
        shared = [variable for variable in self.sizes if variable in other.sizes]
        if clash := [variable for variable in shared if self.sizes[variable] != other.sizes[variable]]:
            raise ModelError(f"the two potentials give {clash[0]!r} different sizes")
        sizes = {**self.sizes, **other.sizes}
        mine, theirs = self._keys(shared), other._keys(shared)
        order, start, stop = matches(mine, theirs)
        count = int((stop - start).sum())
        work = f"a product of potentials with {count:,} entries"
        require_memory(count * (16 * len(sizes) + 48), memory, work, "ask for fewer variables at once")
        left, right = unfold(start, stop)
        added = other._columns([variable for variable in other.sizes if variable not in self.sizes])
        codes = np.vstack([self.codes[:, left], added[:, order[right]]])
        return Potential(sizes, codes, self.log_values[left] + other.log_values[order[right]])

    def sum_out(self, variables: Collection[Hashable]) -> Potential:
        """Sum over some variables.

        Parameters
        ----------
        variables : collection
            Those to remove.

        Returns
        -------
        Potential
            Over the others.
        """
        peak, group = self._peaks(variables)
        shares = np.bincount(group, np.exp(self.log_values - peak.log_values[group]), len(peak))
        return Potential(peak.sizes, peak.codes, peak.log_values + np.log(shares))

    def max_out(self, variables: Collection[Hashable]) -> Potential:
        """Maximise over some variables.

        Parameters
        ----------
        variables : collection
            Those to remove.

        Returns
        -------
        Potential
            Over the others.
        """
        return self._peaks(variables)[0]

    def restrict(self, codes: Mapping[Any, int]) -> Potential:
        """Keep the entries where some variables have given codes.

        Parameters
        ----------
        codes : mapping
            The code of each such variable.

        Returns
        -------
        Potential
            Over the others.
        """
        matches = (self._columns(list(codes)) == np.array(list(codes.values()))[:, None]).all(axis=0)
        kept = {variable: size for variable, size in self.sizes.items() if variable not in codes}
        return Potential(kept, self._columns(list(kept))[:, matches], self.log_values[matches])

    def _peaks(self, variables: Collection[Hashable]) -> tuple[Potential, np.ndarray]:
        """The maximum over some variables, and where each entry went in it."""
        self._axes(list(variables))
        kept = {variable: size for variable, size in self.sizes.items() if variable not in variables}
        first, group = distinct(self._keys(list(kept)))
        peaks = np.full(len(first), -np.inf)
        np.maximum.at(peaks, group, self.log_values)
        return Potential(kept, self._columns(list(kept))[:, first], peaks), group

    def _axes(self, variables: Sequence[Hashable]) -> list[int]:
        axes = {variable: axis for axis, variable in enumerate(self.sizes)}
        if absent := [variable for variable in variables if variable not in axes]:
            raise ModelError(f"the potential has no variable {absent[0]!r}")
        return [axes[variable] for variable in variables]

    def _columns(self, variables: Sequence[Hashable]) -> np.ndarray:
        return self.codes[self._axes(variables)]

    def _keys(self, variables: Sequence[Hashable]) -> np.ndarray:
        return row_keys(list(self._columns(variables)), [self.sizes[one] for one in variables], len(self))
