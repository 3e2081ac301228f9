"""The operations of a step on particles."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dbn_engine.internal import CPD, Node, distinct
from inference.compiler.reach import Explorer
from inference.compiler.slots import Slots, log_products
from inference.solvers.stepwise.mass import Mass
from inference.solvers.stepwise.stepper import Stepper


class Sampler(Stepper):
    """Each row is a particle, which takes one outcome of each CPD, unless the variable is seen."""

    def __init__(self, explorer: Explorer, particles: int, random: np.random.Generator) -> None:
        super().__init__(explorer)
        self.particles, self.random = particles, random

    def merge(self, mass: Mass) -> Mass:
        return mass

    def _branch(self, mass: Mass, name: str, cpd: CPD, is_seen: bool) -> Mass:
        if is_seen:
            return super()._branch(mass, name, cpd, is_seen)
        rows, slots = mass.rows(cpd.references), Slots()
        first, kind = distinct(self.structure.keys(rows, list(cpd.references)))
        outcomes = self.explorer.expand(name, self.explorer.draws(name, cpd, rows.take(first)), 0, slots)
        probabilities = np.exp(log_products(slots.logs({}), outcomes.slots))
        order = np.flatnonzero(probabilities)[np.argsort(outcomes.source[probabilities > 0], kind="stable")]
        ends = np.cumsum(np.bincount(outcomes.source[order], minlength=len(first)))
        chosen = np.searchsorted(np.cumsum(probabilities[order]), kind + self.random.random(len(kind)), side="right")
        chosen = np.clip(chosen, np.append(0, ends)[kind], ends[kind] - 1)
        return mass.with_value(Node(name), outcomes.codes[order[chosen]])

    def finish(self, mass: Mass, was_weighed: bool) -> tuple[Mass, float]:
        """After evidence, stratified resampling makes the weights equal again.

        One offset for all strata would not do: equal particles branch alike, and would all take the same branch.
        """
        if not was_weighed:
            return mass, 0.0
        mass, total = mass.normalised()
        marks = (np.arange(self.particles) + self.random.random(self.particles)) / self.particles
        chosen = np.minimum(np.searchsorted(np.cumsum(np.exp(mass.logs)), marks), len(mass) - 1)
        return replace(self.take(mass, chosen), logs=Mass.unit(self.particles).logs), total
