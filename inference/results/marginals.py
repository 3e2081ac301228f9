"""Marginals as solvers give them, before they are labelled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from dbn_engine.internal import unfold
from inference.compiler.probes import Component, Grouping, Probe
from inference.compiler.structure import Structure
from inference.evidence.fleet import Fleet
from inference.results.accuracy import Accuracy
from inference.results.answers import Belief, Builder, Key
from inference.results.targets import Moments, answer_builder

Reads = dict[Probe, tuple[Grouping, np.ndarray]]


@dataclass(frozen=True)
class Marginals:
    """The chance of each group of each reading probe, at each position of a fleet."""

    fleet: Fleet
    reads: Mapping[Probe, tuple[Grouping, np.ndarray]]
    log_likelihoods: np.ndarray
    method: Accuracy
    algorithm: str
    replicates: Mapping[Probe, np.ndarray] = field(default_factory=dict)
    """Of a simulation: the chances that each of its independent runs gave."""
    moments: Mapping[str, Moments] = field(default_factory=dict)
    """Of the continuous variables for which the groups do not tell them."""

    def worths(self, probes: Sequence[Probe]) -> np.ndarray:
        """The expected value of each of these utilities, at each position."""
        worths = [self.reads[probe][1] @ self.reads[probe][0].meaning for probe in probes]
        return np.array(worths).reshape(len(probes), self.fleet.timeline.size)

    def after(self, known: Fleet, steps: int) -> "Marginals":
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
