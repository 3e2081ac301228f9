"""What EM needs of each kind of parameter."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from dbn_engine.internal import Parameter, Reference, row_name

Values = TypeVar("Values")
Totals = dict[Parameter, Any]
"""The expected sufficient statistics of each parameter. Each has an `add` for those of further units."""
NO_EVIDENCE = "unused, since no evidence bears on it"
UNUSED = 1e-6
"""A row with fewer expected uses than this is reported as unused."""


class Learner(ABC, Generic[Values]):
    parameter: Parameter[Values]

    @property
    @abstractmethod
    def free_count(self) -> int:
        """The number of free real parameters."""

    @property
    def is_idle(self) -> bool:
        """Whether it has nothing to learn or to report."""
        return not self.free_count

    @property
    @abstractmethod
    def is_flat(self) -> bool:
        """Whether the CPD is the same whatever its parents are."""

    @abstractmethod
    def start(self, random: np.random.Generator, break_symmetry: bool) -> Values:
        """The declared values, or with `break_symmetry` ones whose rows differ."""

    @abstractmethod
    def restart(self, random: np.random.Generator) -> Values:
        """Random values."""

    @abstractmethod
    def maximise(self, values: Values, totals: Totals) -> Values:
        """Values that explain the statistics at least as well."""

    def log_prior(self, values: Values) -> float:
        return 0.0

    def to_vector(self, values: Values) -> np.ndarray:
        """For SQUAREM: coordinates free of units, in which every point stands for valid values."""
        return np.empty(0)

    def from_vector(self, values: Values, vector: np.ndarray) -> Values:
        """The inverse of `to_vector`."""
        return values

    def fingerprint(self) -> object:
        """It is equal for two parameters that are declared alike."""
        return self.to_vector(self.start(np.random.default_rng(0), False)).tobytes()

    @abstractmethod
    def notes(self, values: Values, totals: Totals) -> list[str]:
        """What a user should know about the learned values."""


def list_rows(name: str, remark: str, parents: Sequence[Reference], rows: np.ndarray) -> list[str]:
    """A note on the rows with these codes, if there are any."""
    more = [f"and {len(rows) - 5:,} more"] * (len(rows) > 5)
    names = [row_name(parents, codes) for codes in rows[:5]] + more
    return [f"{name}: {remark}: {'; '.join(names)}"] if names else []
