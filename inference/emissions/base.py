"""All that solvers and EM know of the distribution of a continuous observation."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from inference.compiler.scopes import Choice
from inference.compiler.slots import Overrides, values_of
from inference.evidence.observations import Observations
from inference.learner import Learner, Totals


class Family(ABC):
    """The distributions of one kind among which the discrete parents of the variable `name` choose."""

    def __init__(self, name: str, choices: Sequence[Choice], overrides: Overrides) -> None:
        self.name, self.choices = name, choices
        self.values = [values_of(choice.parameter, overrides) for choice in choices]

    @abstractmethod
    def log_densities(self, observations: Observations) -> np.ndarray:
        """By choice and observation, that of the components which are there. A gap has 0."""

    @abstractmethod
    def add_statistics(self, totals: Totals, observations: Observations, weights: np.ndarray) -> None:
        """Add the sufficient statistics, given the probability of each choice at each observation."""

    @abstractmethod
    def moments(self, values: np.ndarray, seen: np.ndarray, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By choice, given the `seen` components: the mean of each of the values, and their covariance."""

    @abstractmethod
    def sample(
        self, place: int, values: np.ndarray, seen: np.ndarray, inputs: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """The values, with the components that are not `seen` drawn under one choice."""

    @staticmethod
    @abstractmethod
    def learner(name: str, cpd: Any, observed: np.ndarray) -> Learner:
        """The M-step of one CPD of this family, with its starts."""
