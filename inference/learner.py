"""What EM needs of each kind of parameter."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from dbn_engine.internal import Parameter, Reference, row_name

Values = TypeVar("Values")
Totals = dict[Parameter, Any]
"""The expected sufficient statistics of each parameter. Each has an `add` for those of further units."""
NO_EVIDENCE = "unused, since no evidence bears on it"
AT_A_LIMIT = "at a limit of the search"
UNUSED = 1e-6
"""A row with fewer expected uses than this is reported as unused."""
_NUDGE, _SCORE_STEP = 1e-4, 0.01


class Range(IntEnum):
    """The values that a number can take, which set the scale of its interval. A rate, unlike a positive, may be 0."""

    REAL, POSITIVE, PROBABILITY, RATE = range(4)

    @staticmethod
    def of(name: str) -> "Range":
        """That of a sojourn-time distribution's parameter."""
        return Range.PROBABILITY if name == "probability" else Range.POSITIVE


class Label(NamedTuple):
    """What a learned number is: the parents' values in its row, and its name."""

    given: str
    name: str
    range: Range
    note: str = ""


class Coordinates(ABC, Generic[Values]):
    """For standard errors: some of a parameter's free numbers, as a function of an offset from their estimate.

    Any offset must stand for valid values, and an offset of 1 should be a large change, such as a factor of e. A
    subclass sets `parameter` and `held`, and supplies `moved`, `numbers`, `labels`, and either `objective` or both
    `score` and `information`. It is pickled with the fitted network, so it must not hold the evidence.
    """

    parameter: Parameter[Values]
    held: np.ndarray
    """For each coordinate, whether it lies on a limit that the likelihood would go beyond. It then has no error."""

    @property
    def size(self) -> int:
        return len(self.held)

    @abstractmethod
    def moved(self, values: Values, offset: np.ndarray) -> Values:
        """The values, with this part of them at the offset from its estimate."""

    @abstractmethod
    def numbers(self, offset: np.ndarray) -> np.ndarray:
        """Those that a user reads. There may be more of them than coordinates."""

    @abstractmethod
    def labels(self) -> list[Label]:
        """One for each of the `numbers`."""

    def log_prior(self, offset: np.ndarray) -> float:
        return 0.0

    def objective(self, offset: np.ndarray, totals: Totals) -> float:
        """What the M-step maximises: the expected complete-data log-likelihood plus the log-prior."""
        raise NotImplementedError

    def score(self, offset: np.ndarray, totals: Totals, units: np.ndarray) -> np.ndarray:
        """The gradient of `objective`, at the offset under which the statistics were gathered.

        `units` are rough standard errors, and 0 for a coordinate whose slope is not needed.
        """
        slopes = np.zeros(self.size)
        for place in np.flatnonzero(units):
            step = _SCORE_STEP * min(units[place], 0.005) * (np.arange(self.size) == place)
            rise = self.objective(offset + step, totals) - self.objective(offset - step, totals)
            slopes[place] = rise / (2 * step[place])
        return slopes

    def information(self, totals: Totals) -> np.ndarray:
        """Roughly, minus the second derivative of `objective` in each coordinate, at the estimate."""
        peak = self.objective(np.zeros(self.size), totals)
        sides = [self.objective(step, totals) + self.objective(-step, totals) for step in _NUDGE * np.eye(self.size)]
        return np.abs(2 * peak - np.array(sides)) / _NUDGE**2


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

    def coordinates(self, values: Values, totals: Totals, child: Any) -> list[Coordinates[Values]]:
        """Around these learned values of the variable `child`. What they leave out is said to have no errors."""
        return []


def given_as_text(parents: Sequence[Reference], codes: np.ndarray) -> str:
    return row_name(parents, codes).removeprefix("the row for ") if parents else ""


def list_rows(name: str, remark: str, parents: Sequence[Reference], rows: np.ndarray) -> list[str]:
    """A note on the rows with these codes, if there are any."""
    more = [f"and {len(rows) - 5:,} more"] * (len(rows) > 5)
    names = [row_name(parents, codes) for codes in rows[:5]] + more
    return [f"{name}: {remark}: {'; '.join(names)}"] if names else []
