"""The E-step by plain counting, where nothing discrete is hidden."""

from contextlib import suppress

import numpy as np

from dbn_engine import ModelError
from dbn_engine.internal import Node, Rows, find
from inference.compiler.scopes import Density, Grouping
from inference.compiler.slots import Overrides, Slots, log_products
from inference.compiler.structure import Phase
from inference.context import Context
from inference.emissions import Emissions
from inference.evidence.fleet import Fleet
from inference.kernels.layout import MISSING
from inference.results.accuracy import EXACT
from inference.results.statistics import Expectation, Statistics
from inference.solvers.base import Cost, Problem, Solver, UnsuitedError


class Counting(Solver):
    name = "counting"

    def objection(self, problem: Problem) -> str | None:
        structure, observations = self.context.structure, problem.fleet.observations
        if structure.driven:
            return "takes no probabilities that inputs set"
        for name in structure.ancestors(observations, *Phase) & structure.discrete.keys():
            if name not in observations or observations[name].soft is not None or MISSING in observations[name].values:
                return f"needs {name!r} to be seen at every step"
        return super().objection(problem)

    def cost(self, problem: Problem) -> Cost:
        return Cost(problem.fleet.timeline.size, 8 * problem.fleet.timeline.size)

    def e_step(self, problem: Problem) -> Expectation:
        with suppress(ModelError):  # Impossible data can lead to a row that no table covers.
            counts = Counts(self.context, problem.fleet)
            if np.isfinite(counts({}).log_likelihood):
                return counts
        raise UnsuitedError("cannot name the evidence that is impossible")


class Counts:
    """Looks only at the rows that occur in the data, however many could be reached."""

    def __init__(self, context: Context, fleet: Fleet) -> None:
        self.explorer, self.fleet, self.slots = context.compiler.explorer, fleet, Slots()
        is_later = fleet.timeline.places[1] > 0
        self.positions = [np.flatnonzero(~is_later), np.flatnonzero(is_later)]
        self.weights = fleet.step_weights
        self.is_possible = True
        discrete = [name for name in fleet.observations if name in context.structure.discrete]
        self.draws = [self._draws(name, phase) for name in discrete for phase in Phase if len(self.positions[phase])]
        self.leaves = {name: self._components(name) for name in fleet.observations if name not in discrete}

    def _parents(self, name: str, phase: Phase) -> Rows:
        positions, parents = self.positions[phase], self.explorer.structure.parents(name, phase)
        columns = {node: self.fleet.observations[node.name].values[positions - node.lag] for node in parents}
        return Rows(columns, len(positions))

    def _draws(self, name: str, phase: Phase) -> tuple[np.ndarray, np.ndarray]:
        """The slots of each outcome that occurs, and how often it does."""
        rows, place = self.explorer.merge(self._parents(name, phase))
        outcomes = self.explorer.outcomes(name, phase, rows, self.slots)
        size = self.explorer.structure.size(Node(name))
        codes = self.fleet.observations[name].values[self.positions[phase]]
        seen, kinds = np.unique(place * size + codes, return_inverse=True)
        times = np.bincount(kinds, self.weights[self.positions[phase]])
        cells = outcomes.source * size + outcomes.codes
        order = np.argsort(cells)
        found = find(cells[order], seen)
        self.is_possible &= bool((found >= 0).all())
        return outcomes.slots[order[found]], times

    def _components(self, name: str) -> tuple[Grouping, np.ndarray]:
        grouping = Density(name).group(self.explorer, [self._parents(name, phase) for phase in Phase], self.slots)
        probabilities = np.zeros((self.fleet.timeline.size, grouping.size), dtype=bool)
        probabilities[np.concatenate(self.positions), np.concatenate(grouping.groups)] = True
        return grouping, probabilities

    def __call__(self, overrides: Overrides) -> Statistics:
        statistics, logs = Statistics(overrides, EXACT), self.slots.logs(overrides)
        statistics.log_likelihood = 0.0 if self.is_possible else -np.inf
        for slots, times in self.draws:
            statistics.log_likelihood += float(log_products(logs, slots) @ times)
            statistics.add_draws(self.slots.spread(slots, times))
        for name, (grouping, probabilities) in self.leaves.items():
            observations = self.fleet.observations[name]
            densities = Emissions(name, grouping.meaning, overrides).log_densities(observations)
            statistics.log_likelihood += float((densities[probabilities] * self.weights).sum())
            weights = probabilities * self.weights[:, None]
            statistics.add_leaf(Density(name), self.slots, grouping, observations, weights)
        return statistics
