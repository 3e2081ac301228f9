"""Filtering, smoothing and prediction."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from dbn_engine.rows import unfold
from inference.compiler.probes import Component, Grouping, Probe
from inference.compiler.program import Filled, Request
from inference.compiler.structure import Phase, Structure
from inference.context import Context
from inference.evidence.fleet import Fleet
from inference.evidence.weights import evidence_probes
from inference.queries.targets import Moments, answer_builder
from inference.results import EXACT, Belief, Builder, Key
from inference.solver import Solution, Wanted


@dataclass(frozen=True)
class Tallies:
    """The chance of each group of each reading probe, at each position of a fleet."""

    fleet: Fleet
    reads: Mapping[Probe, tuple[Grouping, np.ndarray]]
    log_likelihoods: np.ndarray
    method: str = EXACT
    algorithm: str = "compiled"
    replicates: Mapping[Probe, np.ndarray] = field(default_factory=dict)
    """Of a simulation: the chances that each of its independent runs gave."""
    moments: Mapping[str, Moments] = field(default_factory=dict)
    """Of the continuous variables for which the groups do not tell them."""

    @staticmethod
    def of(fleet: Fleet, solved: Iterable[tuple[Filled, Solution]]) -> "Tallies":
        reads: dict[Probe, tuple[Grouping, np.ndarray]] = {}
        log_likelihoods = np.zeros(len(fleet.timeline.lengths))
        for filled, solution in solved:
            answers = zip(filled.program.reads, solution.reads, strict=True)
            reads |= dict(zip(filled.program.request.reads, answers, strict=True))
            log_likelihoods += solution.log_likelihoods
        return Tallies(fleet, reads, log_likelihoods)

    def after(self, known: Fleet, steps: int) -> "Tallies":
        """Only the last steps of each unit, which follow those of `known`."""
        ends = self.fleet.timeline.starts[1:]
        positions = unfold(ends - steps, ends)[1]
        reads = {probe: (grouping, chances[positions]) for probe, (grouping, chances) in self.reads.items()}
        replicates = {probe: chances[:, positions] for probe, chances in self.replicates.items()}
        moments = {name: Moments(mean[positions], cov[positions]) for name, (mean, cov) in self.moments.items()}
        fleet = Fleet(known.timeline.following(steps), {})
        return replace(self, fleet=fleet, reads=reads, replicates=replicates, moments=moments)

    def labelled(self, structure: Structure, probes: Mapping[Key, Probe], kind: type[Belief] = Belief) -> Belief:
        def builder(probe: Probe, chances: np.ndarray) -> Builder:
            if isinstance(probe, Component):
                return lambda index: moments(probe, chances).labelled(structure.continuous[probe.name], index)
            return answer_builder(structure, probe, self.reads[probe][0], chances)

        def moments(probe: Component, chances: np.ndarray) -> Moments:
            readings = self.fleet.readings.get(probe.name)
            return self.moments.get(probe.name) or Moments.of(probe.name, self.reads[probe][0], chances, readings)

        def covariance(probe: Component) -> np.ndarray:
            return moments(probe, self.reads[probe][1]).cov

        builders = {key: builder(probe, self.reads[probe][1]) for key, probe in probes.items()}
        replicates = {
            key: [builder(probe, one) for one in self.replicates[probe]]
            for key, probe in probes.items()
            if self.replicates
        }
        covariances = {key: partial(covariance, probe) for key, probe in probes.items() if isinstance(probe, Component)}
        how = (self.method, self.algorithm)
        return kind(builders, self.fleet.timeline, self.log_likelihoods, how, replicates, covariances)


def request_for(
    structure: Structure, fleet: Fleet, probes: Iterable[Probe], carried: tuple[tuple[str, ...], ...] = ()
) -> Request:
    reads = tuple(dict.fromkeys(probes))
    in_chain = {name for group in carried for name in group}
    for probe in reads:
        in_chain |= {node.name for phase in Phase for node in probe.scope(structure, phase)}
    return Request(evidence_probes(structure, fleet.readings, in_chain), reads, carried)


def tally(context: Context, fleet: Fleet, probes: Iterable[Probe], smooth: bool) -> Tallies:
    request = request_for(context.structure, fleet, probes)
    return Tallies.of(fleet, context.solve(request, fleet, Wanted(smooth=smooth)))
