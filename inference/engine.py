"""The engine: every exact query on a network."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import DBN, EvidenceError
from dbn_engine.memory import DEFAULT_MEMORY
from dbn_engine.variables import Reference
from inference.arguments import generator, whole_number
from inference.compiler.probes import Probe
from inference.context import Context
from inference.evidence.fleet import Evidence, Fleet
from inference.hybrid.passage import Crossing
from inference.hybrid.system import refuse_hybrid
from inference.queries.beliefs import Tallies
from inference.queries.long_run import long_run, period, total_utility
from inference.queries.passage import Event, as_condition
from inference.queries.targets import Targets, target_probes
from inference.queries.unrolled import joint_by_case, joint_query
from inference.remaining_life import RemainingLife
from inference.results import Belief, Path, Snapshot
from inference.routing import Router
from inference.solver import Resources
from inference.stepwise.grouped import Groups
from inference.stream import Stream


class _Filter(ABC):
    """The queries that go forwards in time."""

    def __init__(self, network: DBN, memory: int, threads: int | None) -> None:
        self._context = Context(network, Resources.of(memory, threads))
        self._structure = self._context.structure

    def filter(
        self,
        evidence: Evidence,
        targets: Targets = None,
        *,
        unit: str | None = None,
        time: str | None = None,
        step: Any = None,
        at: Any = "every",
    ) -> Belief:
        """The law at each step, given the evidence up to it; or only `at` the "last", or at an index of steps."""
        fleet = self._context.read(evidence, unit, time, step).at_least_one_step()
        if isinstance(at, str) and at == "every":
            return self._believe(fleet, targets, smooth=False)
        probes, positions = target_probes(self._structure, targets), fleet.timeline.select(at)[0]
        return (
            self._tally(fleet, probes.values(), False, positions).labelled(self._structure, probes).at_rows(positions)
        )

    def predict(
        self,
        evidence: Evidence,
        steps: int,
        targets: Targets = None,
        *,
        unit: str | None = None,
        time: str | None = None,
        step: Any = None,
    ) -> Belief:
        """The law at each of the steps after the evidence; with none, at steps 0 to `steps` - 1."""
        known, steps = self._context.read(evidence, unit, time, step), whole_number("steps", steps)
        probes = target_probes(self._structure, targets)
        tallies = self._tally(self._context.lengthen(known, known.timeline.lengths + steps), probes.values(), False)
        return tallies.after(known, steps).labelled(self._structure, probes)

    def _believe(self, fleet: Fleet, targets: Targets, smooth: bool) -> Belief:
        probes = target_probes(self._structure, targets)
        return self._tally(fleet.at_least_one_step(), probes.values(), smooth).labelled(self._structure, probes)

    @abstractmethod
    def _tally(
        self, fleet: Fleet, probes: Collection[Probe], smooth: bool, positions: np.ndarray | None = None
    ) -> Tallies: ...


class GroupedEngine(_Filter):
    """Filters and predicts while keeping only the law of each group of interface variables. Groups may overlap.

    It is approximate unless the groups are independent, and its results say which. Queries are as for `Engine`.
    """

    def __init__(self, network: DBN, groups: Iterable[Iterable[object]], *, memory: int = DEFAULT_MEMORY) -> None:
        super().__init__(network, memory, None)
        self._groups = Groups(self._context, groups)

    def _tally(
        self, fleet: Fleet, probes: Collection[Probe], smooth: bool, positions: np.ndarray | None = None
    ) -> Tallies:
        refuse_hybrid(self._structure, fleet, probes, "grouped inference")
        return self._groups.tally(fleet, probes)


class Engine(_Filter):
    """Answers queries on a network as it stands now, compiling each kind of query once.

    Evidence is a mapping of names to one value a step, a list of such mappings for a fleet, or a long
    DataFrame whose `unit` and `time` columns are named. A step lasts `step` in that time: by default 1, or
    for dates the commonest gap. `targets` names variables, utilities, or tuples of variables for their
    joint law; by default all variables and utilities.

    `filter`, `smooth` and `predict` use the best `method` that fits in `memory` bytes: "compiled" onto all
    reachable states, "stepwise" on the rows that hold mass, or "simulation" with `samples` paths. "exact"
    allows only the first two, and refuses any query whose answer would be approximate or simulated. Other work
    that does not fit is refused.
    """

    def __init__(
        self,
        network: DBN,
        *,
        method: str = "auto",
        memory: int = DEFAULT_MEMORY,
        threads: int | None = None,
        samples: int = 100_000,
        seed: Any = 0,
    ) -> None:
        super().__init__(network, memory, threads)
        self._router = Router(self._context, method, samples, seed)

    def _tally(
        self, fleet: Fleet, probes: Collection[Probe], smooth: bool, positions: np.ndarray | None = None
    ) -> Tallies:
        return self._router.tally(fleet, probes, smooth, positions)

    def smooth(
        self,
        evidence: Evidence,
        targets: Targets = None,
        *,
        unit: str | None = None,
        time: str | None = None,
        step: Any = None,
    ) -> Belief:
        """The law at each step, given all the evidence."""
        return self._believe(self._context.read(evidence, unit, time, step), targets, smooth=True)

    def viterbi(
        self,
        evidence: Evidence,
        targets: Targets = None,
        *,
        unit: str | None = None,
        time: str | None = None,
        step: Any = None,
    ) -> Path:
        """The likeliest joint path of the targets and of all that they and the evidence depend on.

        By default the targets are all discrete variables. A gap in the readings of a variable that has no
        children and is no target is summed over. So is a mixture's component, unless it is a target.
        """
        return self._router.viterbi(self._context.read(evidence, unit, time, step).at_least_one_step(), targets)

    def query(self, targets: Sequence[object] | str | Reference, evidence: Evidence = None) -> Any:
        """The joint law of some discrete variables, by variable elimination on the unrolled network.

        A target is a name, for the last step of the evidence, or a pair of a name and any step.
        Combinations with probability 0 are left out. The answer is a Series; but where a static network is given
        several cases, it is a DataFrame with a row for each, under the index of their frame.
        """
        if isinstance(targets, str | Reference) or any(isinstance(target, Real) for target in targets):
            targets = [targets]
        is_static = all(one.initial is one.law for one in self._context.network.variables.values())
        has_cases = is_static and not any(isinstance(target, tuple) for target in targets)
        cases = evidence.index if has_cases and isinstance(evidence, pd.DataFrame) else None
        fleet = self._context.read(evidence if cases is None else pd.DataFrame(evidence).reset_index(drop=True))
        refuse_hybrid(self._structure, fleet, (), "query()")
        if has_cases and fleet.timeline.size > 1:
            return joint_by_case(self._context, fleet, targets, fleet.timeline.index() if cases is None else cases)
        return joint_query(self._context, fleet, targets)

    def sample(
        self, steps: int | None = None, units: int = 1, *, seed: Any = None, evidence: Evidence = None
    ) -> pd.DataFrame:
        """Random paths of all variables, indexed by unit and step; given one unit's evidence, if any."""
        fleet = self._context.read(evidence).at_least_one_step()
        if steps is not None:
            least = int(fleet.timeline.lengths.max())
            fleet = self._context.lengthen(
                fleet, np.full_like(fleet.timeline.lengths, whole_number("steps", steps, least))
            )
        elif self._structure.is_dynamic and not fleet.readings:
            raise EvidenceError("sample() needs steps, or evidence")
        return self._router.sample(fleet, whole_number("units", units), generator(seed))

    def stream(self, targets: Targets = None) -> Stream:
        """A filter that takes one reading at a time."""
        self._context.require_supplied()
        return Stream(self._context, targets)

    def first_passage(
        self,
        event: Event,
        evidence: Evidence = None,
        *,
        horizon: int | None = None,
        given_survival: bool = False,
        at: Any = "last",
        unit: str | None = None,
        time: str | None = None,
        step: Any = None,
    ) -> RemainingLife:
        """The law of the time from the last step of the evidence, or from step 0, until the event first holds.

        The law is listed up to `horizon` steps; by default, until less than 1e-12 is still to come.
        `given_survival` takes the event not to hold yet, unless the evidence proves that it does.

        `at` may ask instead for "every" step, or for an index of units and times, each given the evidence up to it.
        An event on a continuous variable, such as `wear >= 20`, is simulated, by default for 10,000 steps.
        """
        self._context.require_supplied()
        fleet = self._context.read(evidence, unit, time, step).at_least_one_step()
        horizon = None if horizon is None else whole_number("horizon", horizon, least=0)
        positions, labels = fleet.timeline.select(at)
        if (crossing := Crossing.of(self._structure, event)) is None:
            condition = as_condition(self._structure, event)
            life = self._router.first_passage(fleet, positions, condition, horizon, given_survival)
        else:
            life = self._router.cross(fleet, positions, crossing, horizon, given_survival)
        return replace(life, units=labels, step=fleet.timeline.clock.duration)

    def long_run(self, targets: Targets = None) -> Belief:
        """The share of all time spent in each state, and each utility's mean per step, from the start."""
        self._context.require_supplied()
        probes = target_probes(self._structure, targets)
        return long_run(self._context, probes.values()).labelled(self._structure, probes, Snapshot)

    def period(self, targets: Targets = None) -> int:
        """After how many steps the law of the targets comes to repeat itself; 1 if it settles."""
        self._context.require_supplied()
        return period(self._context, target_probes(self._structure, targets).values())

    def total_utility(self, horizon: int | None = None, *, discount: float = 1.0) -> pd.Series:
        """The expected sum of each utility over `horizon` steps or all time; step t counts `discount` ** t."""
        self._context.require_supplied()
        return total_utility(self._context, None if horizon is None else whole_number("horizon", horizon), discount)
