"""Any `Distribution` as a family of emissions, and its EM."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dbn_engine import Emission, ModelError
from dbn_engine.internal import Distribution, EmissionValues, is_frozen
from inference.emissions.base import Family
from inference.emissions.coordinates import row_coordinates
from inference.emissions.gaussian.floors import variance_floors
from inference.emissions.standard import Floors, Standard, as_declared, as_distribution
from inference.evidence.observations import Observations
from inference.learner import NO_EVIDENCE, UNUSED, Coordinates, Learner, Totals, given_as_text, list_rows

_BACKGROUND = 0.01
"""In a start, the weight of the observations outside a row's slice. It keeps the row off the edge of its family."""


@dataclass
class RowTotals:
    """By row: its expected number of uses, and its sufficient statistics."""

    rows: dict[int, tuple[float, Any]]

    def add(self, other: RowTotals) -> None:
        for row, (uses, statistics) in other.rows.items():
            known = self.rows.get(row)
            self.rows[row] = (uses, statistics) if known is None else (known[0] + uses, known[1] + statistics)


class Scalars(Family):
    @property
    def _rows(self) -> list[Distribution]:
        return [as_distribution(own.rows[choice.row]) for own, choice in zip(self.values, self.choices, strict=True)]

    def log_densities(self, observations: Observations) -> np.ndarray:
        present = observations.present
        logs = np.zeros((len(self.choices), len(present)))
        for own, distribution in zip(logs, self._rows, strict=True):
            own[present] = distribution.log_density(observations.values[present, 0])
            if not (is_sound := own < np.inf).all():
                value = observations.values[is_sound.argmin(), 0]
                raise ModelError(f"variable {self.name!r}: {distribution} has no finite density at {value:g}")
        return logs

    def add_statistics(self, totals: Totals, observations: Observations, weights: np.ndarray) -> None:
        present = observations.present
        for choice, distribution, own in zip(self.choices, self._rows, observations.power * weights.T, strict=True):
            # An observation of weight 0 may lie outside the support, where its statistics are not finite.
            if (counts := present & (own > 0)).any():
                statistics = distribution.statistics(observations.values[counts, 0], own[counts])
                statistics = np.asarray(statistics) if isinstance(statistics, list | tuple) else statistics
                added = RowTotals({choice.row: (own[counts].sum(), statistics)})
                totals.setdefault(choice.parameter, RowTotals({})).add(added)

    def moments(self, values: np.ndarray, seen: np.ndarray, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means, variances = np.array([row.moments() for row in self._rows], dtype=float).T[:, :, None, None]
        return means.repeat(len(values), axis=1), variances

    def sample(
        self, place: int, values: np.ndarray, seen: np.ndarray, inputs: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        return np.reshape(self._rows[place].sample(len(values), random), values.shape)

    @staticmethod
    def learner(name: str, cpd: Emission, observed: np.ndarray) -> Learner:
        return ScalarLearner(name, cpd, observed)


class ScalarLearner(Learner[EmissionValues]):
    """Nothing says where a distribution's parameters are valid, so SQUAREM does not extrapolate them."""

    def __init__(self, name: str, cpd: Emission, observed: np.ndarray) -> None:
        self.name, self.parents, self.parameter = name, cpd.parts, cpd.parameter
        self.declared = cpd.parameter.values
        unfixed = np.flatnonzero(~self.declared.fixed).tolist()
        self.frozen = [row for row in unfixed if is_frozen(self.declared.rows[row])]
        self.free = [row for row in unfixed if row not in self.frozen]
        self.ordered = np.sort(observed[~np.isnan(observed)])
        forms = self.ordered, np.log(self.ordered[self.ordered > 0])
        self.floors = Floors(*(np.sqrt(variance_floors(values[:, None])[0]) for values in forms))

    @property
    def free_count(self) -> int:
        return sum(as_distribution(self.declared.rows[row]).free_count for row in self.free)

    @property
    def is_idle(self) -> bool:
        return not (self.free or self.frozen)

    @property
    def is_flat(self) -> bool:
        return len(set(map(repr, self.declared.rows))) == 1

    def fingerprint(self) -> object:
        return repr(self.declared.rows)

    def start(self, random: np.random.Generator, break_symmetry: bool) -> EmissionValues:
        return self._on_slices(np.linspace(0, 1, len(self.declared.rows) + 1)) if break_symmetry else self.declared

    def restart(self, random: np.random.Generator) -> EmissionValues:
        return self._on_slices([0, *np.sort(random.random(len(self.declared.rows) - 1)), 1])

    def _on_slices(self, bounds: Sequence[float] | np.ndarray) -> EmissionValues:
        """Each row is fitted to the observations between two of these quantiles, as far as it can explain them."""
        rows = list(self.declared.rows)
        ranks = np.linspace(0, 1, len(self.ordered))
        for row in self.free:
            weights = _BACKGROUND + ((bounds[row] <= ranks) & (ranks <= bounds[row + 1]))
            declared = as_distribution(rows[row], self.floors)
            if (possible := np.isfinite(declared.log_density(self.ordered))).any():
                rows[row] = as_declared(
                    declared.maximise(declared.statistics(self.ordered[possible], weights[possible]))
                )
        return replace(self.declared, rows=tuple(rows))

    def _used(self, totals: Totals) -> dict[int, np.ndarray]:
        rows = totals.get(self.parameter, RowTotals({})).rows
        return {row: rows[row][1] for row in self.free if row in rows and rows[row][0] >= UNUSED}

    def maximise(self, values: EmissionValues, totals: Totals) -> EmissionValues:
        rows = list(values.rows)
        for row, statistics in self._used(totals).items():
            rows[row] = as_declared(as_distribution(rows[row], self.floors).maximise(statistics))
        return replace(values, rows=tuple(rows))

    def notes(self, values: EmissionValues, totals: Totals) -> list[str]:
        used, codes = self._used(totals), np.argwhere(np.ones(values.shape))
        remarks = {
            NO_EVIDENCE: [row for row in self.free if row not in used],
            "as narrow as learning allows": [
                row for row in used if Standard(values.rows[row], self.floors).is_at_limit
            ],
            "kept as given, since a distribution of scipy.stats is not learned": self.frozen,
        }
        return [
            note for text, rows in remarks.items() for note in list_rows(self.name, text, self.parents, codes[rows])
        ]

    def coordinates(self, values: EmissionValues, totals: Totals, child: Any) -> list[Coordinates[EmissionValues]]:
        """A user's own `Distribution` has none: its statistics do not give its log-likelihood."""
        given = [given_as_text(self.parents, codes) for codes in np.argwhere(np.ones(values.shape))]
        rows = [row for row in self.free if not isinstance(values.rows[row], Distribution)]
        return [
            row_coordinates(self.parameter, row, given[row], Standard(values.rows[row], self.floors)) for row in rows
        ]
