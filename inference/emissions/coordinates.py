"""Coordinates for the standard errors of one row of an `Emission`."""

from dataclasses import astuple, fields, replace
from typing import Any

import numpy as np
from scipy.special import expit, logit

from dbn_engine import Normal, Poisson, StudentT
from dbn_engine.internal import EmissionValues, Parameter
from inference.emissions.standard import DF_RANGE, Sample, Standard
from inference.learner import AT_A_LIMIT, Coordinates, Label, Range, Totals

_NO_VALUES = Sample(np.empty(0), np.empty(0))


class StandardRow(Coordinates[EmissionValues]):
    """A centre in units of the spread, the logit of a probability, and the logarithms of all else."""

    def __init__(self, parameter: Parameter, row: int, given: str, distribution: Standard) -> None:
        self.parameter, self.row, self.given = parameter, row, given
        self.distribution = one = distribution.given
        self.names = [field.name for field in fields(one)]
        self.estimate = np.array(astuple(one))
        self.ranges = np.array([Range.of(name) for name in self.names])
        if isinstance(one, Normal | StudentT):
            self.ranges[0] = Range.REAL
        self.held = (self.ranges == Range.PROBABILITY) & (self.estimate == 1)
        if distribution.is_at_limit:
            self.held[1] = True
        if isinstance(one, StudentT):
            self.held[2] = np.isclose(one.df, DF_RANGE, rtol=1e-3).any()

    def numbers(self, offset: np.ndarray) -> np.ndarray:
        if self.ranges[0] == Range.PROBABILITY:
            return expit(logit(self.estimate) + offset)
        numbers = self.estimate * np.exp(offset.clip(-50, 50))
        if self.ranges[0] == Range.REAL:
            numbers[0] = self.estimate[0] + self.estimate[1] * offset[0]
        return numbers

    def _at(self, offset: np.ndarray) -> Any:
        return type(self.distribution)(*self.numbers(offset))

    def moved(self, values: EmissionValues, offset: np.ndarray) -> EmissionValues:
        return replace(values, rows=(*values.rows[: self.row], self._at(offset), *values.rows[self.row + 1 :]))

    def labels(self) -> list[Label]:
        notes = np.where(self.held, AT_A_LIMIT, "").tolist()
        return [Label(self.given, *own) for own in zip(self.names, self.ranges, notes, strict=True)]

    def _sample(self, totals: Totals) -> Sample:
        rows = totals[self.parameter].rows if self.parameter in totals else {}
        return rows[self.row][1] if self.row in rows else _NO_VALUES

    def objective(self, offset: np.ndarray, totals: Totals) -> float:
        sample = self._sample(totals)
        return float(sample.weights @ Standard(self._at(offset)).log_density(sample.values))


class PoissonRow(StandardRow):
    """The square root of the mean, in which a mean of 0 is an ordinary maximum."""

    def numbers(self, offset: np.ndarray) -> np.ndarray:
        return np.maximum((np.sqrt(self.estimate) + offset) ** 2, np.finfo(float).tiny)

    def labels(self) -> list[Label]:
        return [Label(self.given, "mean", Range.RATE)]

    def score(self, offset: np.ndarray, totals: Totals, units: np.ndarray) -> np.ndarray:
        sample, root = self._sample(totals), np.sqrt(self.estimate) + offset
        return 2 * (sample.weights @ sample.values / root - sample.weights.sum() * root)

    def information(self, totals: Totals) -> np.ndarray:
        return np.array([4 * self._sample(totals).weights.sum()])


def row_coordinates(parameter: Parameter, row: int, given: str, distribution: Standard) -> StandardRow:
    return (PoissonRow if isinstance(distribution.given, Poisson) else StandardRow)(parameter, row, given, distribution)
