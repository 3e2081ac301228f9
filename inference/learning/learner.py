"""What EM needs of each kind of parameter."""

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

import numpy as np

from dbn_engine.internal import Parameter
from inference.results.statistics import Statistics

Values = TypeVar("Values")
UNUSED = 1e-6
"""A row with fewer expected uses than this is reported as unused."""


class Learner(ABC, Generic[Values]):
    parameter: Parameter[Values]

    @property
    @abstractmethod
    def free_count(self) -> int:
        """The number of free real parameters."""

    @property
    @abstractmethod
    def is_flat(self) -> bool:
        """Whether the law is the same whatever its parents are."""

    @abstractmethod
    def start(self, random: np.random.Generator, break_symmetry: bool) -> Values:
        """The declared values, or with `break_symmetry` ones whose rows differ."""

    @abstractmethod
    def restart(self, random: np.random.Generator) -> Values:
        """Random values."""

    @abstractmethod
    def maximise(self, values: Values, statistics: Statistics) -> Values:
        """Values that explain the statistics at least as well."""

    def log_prior(self, values: Values) -> float:
        return 0.0

    @abstractmethod
    def to_vector(self, values: Values) -> np.ndarray:
        """Coordinates free of units, in which every point stands for valid values."""

    @abstractmethod
    def from_vector(self, values: Values, vector: np.ndarray) -> Values:
        """The inverse of `to_vector`."""

    @abstractmethod
    def notes(self, values: Values, statistics: Statistics) -> list[str]:
        """What a user should know about the learned values."""


def list_rows(names: list[str]) -> str:
    return "; ".join(names[:5]) + (f"; and {len(names) - 5:,} more" if len(names) > 5 else "")
