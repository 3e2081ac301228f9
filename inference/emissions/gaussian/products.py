"""The sufficient statistics of a Gaussian."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dbn_engine.internal import Parameter
from inference.learner import Totals


@dataclass
class Products:
    """For each row, the weighted sum of d d'. d holds 1, an observation's distance from its mean under the row, and
    the inputs' distance from `origin`.
    """

    matrices: np.ndarray
    origin: np.ndarray

    @staticmethod
    def among(totals: Totals, parameter: Parameter, origin: np.ndarray | None = None) -> Products:
        """The first caller sets the origin: any point near the inputs keeps the sums accurate."""
        if parameter not in totals:
            rows, size, inputs = parameter.values.weights.shape
            matrices = np.zeros((rows, *[1 + size + inputs] * 2))
            totals[parameter] = Products(matrices, np.zeros(inputs) if origin is None else origin)
        return totals[parameter]

    @property
    def weight(self) -> np.ndarray:
        return self.matrices[:, 0, 0]

    def add(self, other: Products, rows: int | slice = slice(None)) -> None:
        """The other's sums may be about another origin, and of one row only."""
        move = np.eye(self.matrices.shape[-1])
        move[len(move) - len(self.origin) :, 0] = other.origin - self.origin
        self.matrices[rows] += move @ other.matrices @ move.T if len(self.origin) else other.matrices
