"""The E-step: by smoothing, or by plain counting where nothing discrete is hidden."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from dbn_engine import ModelError
from dbn_engine.rows import Node, Rows, find
from inference.compiler.probes import Component, Emission, Grouping, Named
from inference.compiler.program import Filled, Request
from inference.compiler.slots import Overrides, Slots, log_products
from inference.compiler.structure import Phase
from inference.context import Context
from inference.evidence.fleet import Fleet
from inference.evidence.normals import Normals
from inference.evidence.weights import evidence_probes
from inference.hybrid.expectation import HybridSmoothing
from inference.kernels.layout import MISSING
from inference.learning.statistics import Statistics
from inference.solver import Wanted

Expectation = Callable[[Overrides], Statistics]


def expectation_for(context: Context, fleet: Fleet, viterbi: bool) -> Expectation:
    structure = context.structure
    if viterbi or fleet.hidden_input is not None:
        return HybridSmoothing(context, fleet, viterbi)
    discrete = structure.ancestors(fleet.readings, *Phase) & structure.discrete.keys()
    seen = [fleet.readings.get(name) for name in discrete]
    if all(one is not None and one.soft is None and MISSING not in one.values for one in seen):
        with suppress(ModelError):  # Impossible data can lead to a row that no law covers.
            counting = Counting(context, fleet)
            if np.isfinite(counting({}).log_likelihood):
                return counting
    return Smoothing(context, fleet)  # It also names the evidence that is impossible.


class Smoothing:
    def __init__(self, context: Context, fleet: Fleet) -> None:
        self.context, self.fleet = context, fleet
        probes = evidence_probes(context.structure, fleet.readings)
        leaves = tuple(probe for probe in probes if isinstance(probe, Emission | Component))
        self.programs = [filled.program for filled in context.compiler.compile(Request(probes, leaves))]

    def __call__(self, overrides: Overrides) -> Statistics:
        statistics = Statistics(overrides)
        for program in self.programs:
            filled = program.fill(overrides)
            solution = self.context.solve_part(filled, self.fleet, Wanted(smooth=True, counts=True))
            statistics.log_likelihood += float(solution.log_likelihoods.sum())
            statistics.add_draws(program.slots.spread(program.entry_slots, solution.counts))
            for probe, grouping, chances in zip(program.request.reads, program.reads, solution.reads, strict=True):
                assert isinstance(probe, Named)
                self._add_leaf(statistics, filled, probe, grouping, chances)
        return statistics

    def _add_leaf(
        self, statistics: Statistics, filled: Filled, probe: Named, grouping: Grouping, chances: np.ndarray
    ) -> None:
        if isinstance(probe, Component):
            statistics.add_readings(probe.name, grouping.meaning, self.fleet.readings[probe.name], chances)
            return
        statistics.add_labels(filled.program.slots, grouping, self.fleet.readings[probe.name].values, chances)


class Counting:
    """Looks only at the rows that occur in the data, however many could be reached."""

    def __init__(self, context: Context, fleet: Fleet) -> None:
        self.explorer, self.fleet, self.slots = context.compiler.explorer, fleet, Slots()
        is_later = fleet.timeline.places[1] > 0
        self.positions = [np.flatnonzero(~is_later), np.flatnonzero(is_later)]
        self.is_possible = True
        discrete = [name for name in fleet.readings if name in context.structure.discrete]
        self.draws = [self._draws(name, phase) for name in discrete for phase in Phase if len(self.positions[phase])]
        self.leaves = {name: self._components(name) for name in fleet.readings if name not in discrete}

    def _parents(self, name: str, phase: Phase) -> Rows:
        positions, parents = self.positions[phase], self.explorer.structure.parents(name, phase)
        return Rows(
            {node: self.fleet.readings[node.name].values[positions - node.lag] for node in parents},
            len(positions),
        )

    def _draws(self, name: str, phase: Phase) -> tuple[np.ndarray, np.ndarray]:
        """The slots of each outcome that occurs, and how often it does."""
        rows, place = self.explorer.merge(self._parents(name, phase))
        outcomes, size = (
            self.explorer.outcomes(name, phase, rows, self.slots),
            self.explorer.structure.size(Node(name)),
        )
        seen, times = np.unique(
            place * size + self.fleet.readings[name].values[self.positions[phase]], return_counts=True
        )
        cells = outcomes.source * size + outcomes.codes
        order = np.argsort(cells)
        found = find(cells[order], seen)
        self.is_possible &= bool((found >= 0).all())
        return outcomes.slots[order[found]], times

    def _components(self, name: str) -> tuple[Grouping, np.ndarray]:
        grouping = Component(name).group(self.explorer, [self._parents(name, phase) for phase in Phase], self.slots)
        chances = np.zeros((self.fleet.timeline.size, grouping.size), dtype=bool)
        chances[np.concatenate(self.positions), np.concatenate(grouping.groups)] = True
        return grouping, chances

    def __call__(self, overrides: Overrides) -> Statistics:
        statistics, logs = Statistics(overrides), self.slots.logs(overrides)
        statistics.log_likelihood = 0.0 if self.is_possible else -np.inf
        for slots, times in self.draws:
            statistics.log_likelihood += float(log_products(logs, slots) @ times)
            statistics.add_draws(self.slots.spread(slots, times))
        for name, (grouping, chances) in self.leaves.items():
            readings = self.fleet.readings[name]
            densities = Normals.of(name, grouping.meaning, overrides).log_densities(readings)
            statistics.log_likelihood += float(densities[chances].sum())
            statistics.add_readings(name, grouping.meaning, readings, chances)
        return statistics
