"""What every kind of covariate gives to a design."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from networks.covariates.cells import Cells

LINEAR, CURVED, MISSING, CATEGORIES = "linear", "curved", "missing", "categories"


class Contrast(NamedTuple):
    """A unit with this `value` against one with the `reference`. `columns` is the difference of their columns.

    `words` has a place for the ratio of their speeds, and `length` is what divides its logarithm into a coefficient.
    """

    kind: str
    value: Any
    reference: Any
    columns: np.ndarray
    words: tuple[str, str]
    length: float = 1.0


class Term(ABC):
    """One covariate. Over the training data, each of its columns has the mean 0."""

    name: str

    @property
    @abstractmethod
    def widths(self) -> dict[str, int]:
        """The number of columns in each kind of block, in their order."""

    @abstractmethod
    def columns(self, cells: Cells) -> np.ndarray: ...

    @abstractmethod
    def unfamiliar(self, cells: Cells) -> np.ndarray:
        """For each row, why it is unlike the training data; empty if it is not."""

    @abstractmethod
    def unknown_variance(self, cells: Cells, squares: np.ndarray) -> np.ndarray:
        """For each row, the variance of an effect that its cell does not tell.

        `squares` is the expected outer product of the term's coefficients.
        """

    @abstractmethod
    def contrasts(self, kept: Collection[str]) -> Iterator[Contrast]:
        """Those that describe its effect, where these kinds of block were not shrunk to nothing."""
