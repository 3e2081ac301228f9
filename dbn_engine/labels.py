"""The ordered values of a discrete variable, and their integer codes."""

from collections.abc import Iterable, Iterator, Sized
from functools import cached_property
from math import isfinite

import numpy as np

from dbn_engine.errors import ModelError, suggest

Label = str | int | float | bool
UNKNOWN = -1
MOST_LABELS = 10**7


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
        return isinstance(value, str | int | float | np.generic) and value in self.codes

    @cached_property
    def array(self) -> np.ndarray:
        return np.array(self.values, dtype=None if self.numeric else object)

    def code(self, value: object, owner: object) -> int:
        if value not in self:
            raise ModelError(f"{value!r} is not a label of '{owner}'; {suggest(value, self)}")
        return self.codes[as_label(value)]

    def encode(self, values: np.ndarray) -> np.ndarray:
        """The code of each value, or UNKNOWN."""
        if not (self.numeric and values.dtype.kind in "biuf"):
            return np.array([self.codes.get(value, UNKNOWN) for value in values.tolist()], dtype=np.int64)
        if self.counts_from is not None and values.dtype.kind in "bi":
            codes = np.subtract(values, self.counts_from, dtype=np.int64)
            codes[codes.view(np.uint64) >= len(self)] = UNKNOWN  # Read unsigned, the negative ones are large too.
            return codes
        place = np.searchsorted(self.array, values, sorter=self._ascending)
        codes = self._ascending[np.minimum(place, len(self) - 1)]
        return np.where(self.array[codes] == values, codes, UNKNOWN)

    @cached_property
    def _ascending(self) -> np.ndarray:
        return np.argsort(self.array)

    @cached_property
    def counts_from(self) -> int | None:
        """The first label, if they are consecutive whole numbers."""
        first = int(self.values[0]) if self.numeric else 0
        return first if self.values == tuple(range(first, first + len(self))) else None
