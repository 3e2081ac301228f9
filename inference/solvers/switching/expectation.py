"""The E-step where continuous variables are hidden."""

from itertools import product

import numpy as np

from inference.compiler.scopes import Drive, Leaf, learned_drives
from inference.compiler.slots import Overrides, values_of
from inference.context import Context
from inference.emissions.gaussian.products import Products
from inference.evidence.fleet import Fleet
from inference.results.accuracy import EXACT, Accuracy
from inference.results.statistics import Statistics
from inference.solvers.switching.filter import SwitchingFilter
from inference.solvers.switching.system import Layout, switching_parts
from inference.weights import driven_runs, evidence_scopes

LIKELIEST = Accuracy.approximate("likeliest path only")


class SwitchingSmoothing:
    """With `keeps_best`, only each unit's likeliest discrete path counts."""

    def __init__(self, context: Context, fleet: Fleet, keeps_best: bool) -> None:
        self.context, self.keeps_best = context, keeps_best
        self.blocks = [(fleet, 1.0)]
        if fleet.weights is not None:  # The kernel merges the moments of all its units, so each goes alone.
            self.blocks = [(block, block.total(np.ones(1))) for _, block in fleet.blocks(1)]
        leaves = [scope for scope in evidence_scopes(context.structure, fleet.observations) if isinstance(scope, Leaf)]
        drives = learned_drives(context.structure, fleet.observations)
        self.parts = [switching for switching, _ in switching_parts(context, fleet, [*leaves, *drives])]

    def __call__(self, overrides: Overrides) -> Statistics:
        statistics = Statistics(overrides, LIKELIEST if self.keeps_best else EXACT)
        for switching, (fleet, weight) in product(self.parts, self.blocks):
            program = switching.program
            filled = program.fill(overrides)
            solver = SwitchingFilter(switching, filled, fleet, self.context.resources.memory, self.keeps_best)
            sums = solver.sums(smooth=True, with_regimes=True)
            statistics.log_likelihood += weight * float(solver.log_likelihoods.sum())
            statistics.method = statistics.method if solver.method == EXACT else solver.method
            statistics.add_draws(program.slots.spread(switching.paths.slots, weight * sums.counts))
            probabilities = np.split(weight * sums.reads, program.read_columns[1:-1], axis=1)
            for scope, grouping, own in zip(program.request.reads, program.reads, probabilities, strict=False):
                if isinstance(scope, Leaf):
                    statistics.add_leaf(scope, program.slots, grouping, fleet.observations[scope.name], own)
                elif isinstance(scope, Drive):
                    statistics.add_driven(grouping, fleet, driven_runs(fleet, grouping), own)
            for name in switching.places:
                _add_regimes(statistics, switching, name, sums.regimes, weight * solver.power)
        return statistics


def _add_regimes(statistics: Statistics, switching: Layout, name: str, moments: np.ndarray, power: float) -> None:
    """From each regime's joint moments, those of one variable's distance from its mean, and its inputs."""
    own = switching.slice_rows(name) + switching.size
    for choice, regimes, inputs in switching.choices(name):
        used = moments[regimes[moments[regimes, 0, 0] > 0]]
        if not len(used):
            continue
        gaussian, rows = values_of(choice.parameter, statistics.overrides), np.append(own, inputs) + 1
        weights, means, scatter = used[:, 0, 0], used[:, rows, 0], used[:, rows][:, :, rows].sum(axis=0)
        origin, change = weights @ means[:, len(own) :] / weights.sum(), np.eye(len(rows))
        change[: len(own), len(own) :] = -gaussian.weights[choice.row]
        terms = np.column_stack([np.ones(len(used)), means @ change.T - np.append(gaussian.mean[choice.row], origin)])
        sums = (terms.T * weights) @ terms
        sums[1:, 1:] += change @ scatter @ change.T
        Products.among(statistics.totals, choice.parameter, origin).add(Products(power * sums, origin), choice.row)
