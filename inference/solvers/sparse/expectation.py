"""The E-step: by smoothing."""

import numpy as np

from inference.compiler.probes import Component, Emission, Grouping, Named
from inference.compiler.program import Filled, Request
from inference.compiler.slots import Overrides
from inference.context import Context
from inference.evidence.fleet import Fleet
from inference.evidence.weights import evidence_probes
from inference.results.accuracy import EXACT
from inference.results.statistics import Statistics
from inference.solvers.sparse.passes import Wanted
from inference.solvers.sparse.programs import solve_part


class Smoothing:
    def __init__(self, context: Context, fleet: Fleet) -> None:
        self.context, self.fleet = context, fleet
        probes = evidence_probes(context.structure, fleet.readings)
        leaves = tuple(probe for probe in probes if isinstance(probe, Emission | Component))
        self.programs = [filled.program for filled in context.compiler.compile(Request(probes, leaves))]

    def __call__(self, overrides: Overrides) -> Statistics:
        statistics = Statistics(overrides, EXACT)
        for program in self.programs:
            filled = program.fill(overrides)
            solution = solve_part(self.context, filled, self.fleet, Wanted(smooth=True, counts=True))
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
