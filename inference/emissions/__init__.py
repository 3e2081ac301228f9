"""The distributions that a continuous variable can follow, of any families. Summed over, they are a mixture."""

from collections.abc import Sequence

import numpy as np

from dbn_engine.internal import EmissionValues, GaussianValues, Rows
from inference.compiler.scopes import Choice, choices_of
from inference.compiler.slots import Overrides
from inference.compiler.structure import Phase, Structure
from inference.emissions.base import Family
from inference.emissions.gaussian.normals import Normals
from inference.emissions.scalars import Scalars
from inference.evidence.observations import Observations, patterns
from inference.learner import Totals

FAMILY_OF: dict[type, type[Family]] = {GaussianValues: Normals, EmissionValues: Scalars}
"""By the type of a CPD's values. Any `Distribution` is served by `Scalars`."""


class Emissions:
    """One for each group of a `Density` scope. Each family sees only its own choices."""

    def __init__(self, name: str, choices: Sequence[Choice], overrides: Overrides) -> None:
        places: dict[type, list[int]] = {}
        for place, choice in enumerate(choices):
            places.setdefault(type(choice.parameter.values), []).append(place)
        self._families = [
            (FAMILY_OF[kind](name, [choices[place] for place in own], overrides), own) for kind, own in places.items()
        ]

    def _joined(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """An array by choice, from one for each family."""
        if len(parts) == 1:
            return parts[0]
        return np.concatenate(parts)[np.argsort(np.concatenate([own for _, own in self._families]))]

    def log_densities(self, observations: Observations) -> np.ndarray:
        """By observation and choice, tempered."""
        logs = self._joined([family.log_densities(observations) for family, _ in self._families])
        return (logs if observations.power == 1 else logs * observations.power).T

    def add_statistics(self, totals: Totals, observations: Observations, weights: np.ndarray) -> None:
        for family, own in self._families:
            family.add_statistics(totals, observations, weights if len(self._families) == 1 else weights[:, own])

    def moments(self, values: np.ndarray, inputs: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the covariance of the mixture at each position, given the values that are not NaN."""
        mean = values.copy()
        cov = np.zeros((*values.shape, values.shape[1]))
        for rows, seen in patterns(values):
            if not seen.all():
                parts = [family.moments(values[rows], seen, inputs[rows]) for family, _ in self._families]
                means, covs = map(self._joined, zip(*parts, strict=True))
                own = weights[rows]
                has_no_mean = own @ ~np.isfinite(means).all(axis=(1, 2)) > 0
                has_no_variance = own @ ~np.isfinite(covs).all(axis=(1, 2)) > 0
                means, covs = (np.where(np.isfinite(part), part, 0.0) for part in (means, covs))
                centre = np.where(seen, values[rows], np.einsum("ng,gnd->nd", own, means))
                apart = means - centre
                spread = np.einsum("ng,gnd,gne->nde", own, apart, apart) + np.tensordot(own, covs, 1)
                mean[rows] = np.where(has_no_mean[:, None], np.nan, centre)
                cov[rows] = np.where(has_no_variance[:, None, None], np.inf, spread)
        return mean, cov

    def fill_gaps(
        self, values: np.ndarray, inputs: np.ndarray, chosen: np.ndarray, random: np.random.Generator
    ) -> None:
        """Draw each NaN under the choice that is made at its position."""
        owners = {choice: (family, place) for family, own in self._families for place, choice in enumerate(own)}
        for rows, seen in list(patterns(values)):
            positions = np.arange(len(values))[rows]
            for choice in np.unique(chosen[rows]) if not seen.all() else ():
                family, place = owners[choice]
                own = positions[chosen[rows] == choice]
                values[own] = family.sample(place, values[own], seen, inputs[own], random)


def log_densities_on(structure: Structure, name: str, phase: Phase, rows: Rows, observed: Observations) -> np.ndarray:
    """The log-density of one observation on each row of its discrete parents."""
    routes = list(choices_of(structure, name, phase, rows))
    densities = Emissions(name, [choice for choice, _ in routes], {}).log_densities(observed)[0]
    logs = np.zeros(rows.count)
    for (_, index), density in zip(routes, densities, strict=True):
        logs[index] = density
    return logs
