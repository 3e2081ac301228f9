"""Expected sufficient statistics, gathered by parameter."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from dbn_engine.laws.base import Parameter
from inference.compiler.slots import Block, Overrides
from inference.evidence.normals import Normals, patterns


@dataclass
class TableCounts:
    whole: np.ndarray
    """Draws of each entry, those from an interval included."""
    remaining: np.ndarray | None = None
    """Draws of each entry of the remaining-stay law."""
    intervals: np.ndarray = field(default_factory=lambda: np.empty((0, 2), dtype=np.int64))
    restricted: np.ndarray = field(default_factory=lambda: np.empty(0))
    """Draws from each of the intervals."""


@dataclass
class Moments:
    """Weighted sums of 1, d and d d', for each row, where d is a reading's distance from the row's mean."""

    weight: np.ndarray
    first: np.ndarray
    second: np.ndarray


class Statistics:
    def __init__(self, overrides: Overrides) -> None:
        self.log_likelihood = 0.0
        self.overrides = overrides
        self.tables: dict[Parameter, TableCounts] = {}
        self.gaussians: dict[Parameter, Moments] = {}

    def counts(self, parameter: Parameter) -> TableCounts:
        if parameter not in self.tables:
            self.tables[parameter] = TableCounts(np.zeros(len(parameter.values.codes)))
        return self.tables[parameter]

    def moments(self, parameter: Parameter) -> Moments:
        if parameter not in self.gaussians:
            mean, cov = parameter.values.mean, parameter.values.cov
            self.gaussians[parameter] = Moments(np.zeros(len(mean)), np.zeros(mean.shape), np.zeros(cov.shape))
        return self.gaussians[parameter]

    def add_draws(self, totals: Iterable[tuple[Block, np.ndarray]]) -> None:
        for block, draws in totals:
            counts = self.counts(block.parameter)
            if block.intervals is not None:
                counts.intervals = np.concatenate([counts.intervals, block.intervals])
                counts.restricted = np.concatenate([counts.restricted, draws])
            elif block.view == "remaining":
                counts.remaining = draws + (0 if counts.remaining is None else counts.remaining)
            else:
                counts.whole += draws

    def add_readings(
        self, name: str, components: Sequence[tuple[Parameter, int]], values: np.ndarray, chances: np.ndarray
    ) -> None:
        """Readings of a continuous leaf, each with its chance of having come from each component."""
        normals = Normals.of(name, components, self.overrides)
        for rows, seen in patterns(values):
            for group, (parameter, row) in enumerate(components if seen.any() else ()):
                completed, cov = normals.complete(group, values[rows], seen)
                weights, distances = chances[rows, group], completed - normals.mean[group]
                moments = self.moments(parameter)
                moments.weight[row] += weights.sum()
                moments.first[row] += weights @ distances
                moments.second[row] += (distances.T * weights) @ distances + weights.sum() * cov
