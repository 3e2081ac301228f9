"""The ordered values of a discrete variable, and their integer codes."""

from collections.abc import Iterable, Iterator, Sized
from functools import cached_property
from math import isfinite
from typing import Any

import numpy as np

from dbn_engine.errors import ModelError, suggest

Label = str | int | float | bool
UNKNOWN = -1
MOST_LABELS = 10**7
_ROUNDING = 2e-7
"""That of float32."""


def as_label(value: object) -> Label:
    plain = value.item() if isinstance(value, np.generic) else value
    if isinstance(plain, str | int) or (isinstance(plain, float) and isfinite(plain)):
        return plain
    raise ModelError(f"{value!r} is neither text nor a finite number")


class Labels:
    """Distinct labels in their declared order. A label's code is its position."""

    def __init__(self, values: Iterable[object]) -> None:
        if isinstance(values, Sized) and len(values) > MOST_LABELS:
            raise ModelError(f"{len(values):,} labels are too many; the limit is {MOST_LABELS:,}")
        self.values = tuple(as_label(value) for value in values)
        self.codes = {value: code for code, value in enumerate(self.values)}
        self.numeric = not any(isinstance(value, str) for value in self.values)
        if not self.values:
            raise ModelError("at least one label is needed")
        if len(self.codes) < len(self.values):
            twice = next(value for code, value in enumerate(self.values) if self.codes[value] != code)
            raise ModelError(f"the label {twice!r} is given twice")

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[Label]:
        return iter(self.values)

    def __contains__(self, value: object) -> bool:
        return self._find(value) != UNKNOWN

    def _find(self, value: Any) -> int:
        if not isinstance(value, str | int | float | np.generic):
            return UNKNOWN
        if value in self.codes or not (self.numeric and isinstance(value, float | np.floating | int)):
            return self.codes.get(value, UNKNOWN)  # type: ignore[arg-type]
        is_huge = isinstance(value, int) and abs(value) > 2**53
        return UNKNOWN if is_huge else int(self._nearest(np.array([value], dtype=float))[0])

    @cached_property
    def array(self) -> np.ndarray:
        return np.array(self.values, dtype=None if self.numeric else object)

    def code(self, value: object, owner: object) -> int:
        if (code := self._find(value)) == UNKNOWN:
            raise ModelError(f"{value!r} is not a label of '{owner}'; {suggest(value, self)}")
        return code

    def encode(self, values: np.ndarray) -> np.ndarray:
        """The code of each value, or UNKNOWN."""
        if not (self.numeric and values.dtype.kind in "biuf"):
            return np.array(list(map(self._find, values.tolist())), dtype=np.int64)
        if self.counts_from is not None and values.dtype.kind in "bi":
            codes = np.subtract(values, self.counts_from, dtype=np.int64)
            codes[codes.view(np.uint64) >= len(self)] = UNKNOWN  # Read unsigned, the negative ones are large too.
            return codes
        place = np.searchsorted(self.array, values, sorter=self._ascending)
        codes = self._ascending[np.minimum(place, len(self) - 1)]
        if (misses := self.array[codes] != values).any():
            codes = np.array(codes)
            codes[misses] = self._nearest(values[misses].astype(float))
        return codes

    def _nearest(self, values: np.ndarray) -> np.ndarray:
        """The label that each number differs from only by rounding, as 0.3 does from 3 * 0.1; or UNKNOWN."""
        ordered = self.array[self._ascending].astype(float)
        codes = self._ascending[np.searchsorted(ordered[:-1] / 2 + ordered[1:] / 2, values)]
        return np.where(np.abs(values - self.array[codes]) <= self.slack[codes], codes, UNKNOWN)

    @cached_property
    def slack(self) -> np.ndarray:
        """For labels that are numbers: how far rounding may have moved each."""
        numbers = self.array.astype(float)
        gap = np.diff(np.sort(numbers)).min() if len(self) > 1 else 1.0
        return np.minimum(_ROUNDING * np.maximum(np.abs(numbers), gap), gap / 1000)

    def snapped(self, values: np.ndarray) -> np.ndarray:
        """Numbers, with the label itself in place of each that differs from one only by rounding."""
        codes = self.encode(values)
        return np.where(codes == UNKNOWN, values, self.array[codes])

    @cached_property
    def _ascending(self) -> np.ndarray:
        return np.argsort(self.array)

    @cached_property
    def counts_from(self) -> int | None:
        """The first label, if they are consecutive whole numbers."""
        first = int(self.values[0]) if self.numeric else 0
        return first if self.values == tuple(range(first, first + len(self))) else None
