"""Filtering, smoothing and prediction."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from dbn_engine.rows import unfold
from inference.compiler.probes import Grouping, Named, Probe
from inference.compiler.program import Filled, Request
from inference.compiler.structure import Phase, Structure
from inference.context import Context
from inference.evidence.fleet import Fleet
from inference.evidence.readings import Readings
from inference.evidence.weights import evidence_probes
from inference.queries.targets import answer_builder
from inference.results import EXACT, Belief, Key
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
        return replace(self, fleet=Fleet(known.timeline.following(steps), {}), reads=reads, replicates=replicates)

    def labelled(self, structure: Structure, probes: Mapping[Key, Probe], kind: type[Belief] = Belief) -> Belief:
        def readings(probe: Probe) -> Readings | None:
            return self.fleet.readings.get(probe.name) if isinstance(probe, Named) else None

        builders = {
            key: answer_builder(structure, probe, *self.reads[probe], readings(probe)) for key, probe in probes.items()
        }
        replicates = {
            key: [
                answer_builder(structure, probe, self.reads[probe][0], one, readings(probe))
                for one in self.replicates[probe]
            ]
            for key, probe in probes.items()
            if self.replicates
        }
        return kind(builders, self.fleet.timeline, self.log_likelihoods, (self.method, self.algorithm), replicates)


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
