"""The operations of a step on a mass, and the tape that carries later evidence back through them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dbn_engine.internal import CPD, Cases, Draw, Node, Reference, matches, naming, require_memory, unfold
from inference.compiler.reach import ADVICE, NOTHING, Explorer, entry_count
from inference.compiler.slots import Slots
from inference.compiler.structure import Phase
from inference.emissions import log_densities_on
from inference.evidence.fleet import Fleet
from inference.evidence.observations import Observations
from inference.solvers.stepwise.mass import Mass

Undo = Callable[[np.ndarray], np.ndarray]
"""From the posterior probability of each row after an operation, that of each row before it."""


class Stepper:
    """While `tape` is a list, each operation leaves its undoing there."""

    def __init__(self, explorer: Explorer) -> None:
        self.explorer, self.structure = explorer, explorer.structure
        self.tape: list[Undo] | None = None
        self._taped_rows = 0
        self.inputs = NOTHING

    def move_to(self, fleet: Fleet, position: int) -> None:
        """Take the inputs of that step."""
        if self.structure.driven:
            self.inputs = fleet.input_rows(self.structure.inputs_read[fleet.phases[position]], np.array([position]))

    def start_tape(self, is_needed: bool) -> None:
        self.tape, self._taped_rows = [] if is_needed else None, 0

    def record(self, undo: Undo, rows: int) -> None:
        if self.tape is not None:
            self.tape.append(undo)
            self._taped_rows += rows
            work = f"keeping more than {self._taped_rows:,} rows for the way back"
            require_memory(16 * self._taped_rows, self.explorer.memory, work, f"filter instead, {ADVICE}")

    def take(self, mass: Mass, index: np.ndarray, log_factors: np.ndarray | float = 0.0) -> Mass:
        count = len(mass)
        self.record(lambda after: np.bincount(index, after, count), len(index))
        return mass.take(index, log_factors)

    def merge(self, mass: Mass) -> Mass:
        if mass.is_merged:
            return mass
        merged, order, starts = mass.merged(self.structure)
        if self.tape is not None:
            place = np.empty(len(order), dtype=np.intp)
            place[order] = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(order)))
            shares = np.exp(mass.logs - merged.logs[place])
            self.record(lambda after: after[place] * shares, len(place))
        return merged

    def enter(self, mass: Mass, name: str, phase: Phase, is_seen: bool = False) -> Mass:
        """Bring in a variable."""
        with naming(name):
            cpd = _narrowed(self.structure.cpd(name, phase), mass)
        if cpd.is_random:
            return self._branch(mass, name, cpd, is_seen)
        return mass.with_value(Node(name), self._value(mass, name, cpd))

    def _value(self, mass: Mass, name: str, cpd: CPD) -> np.ndarray | int:
        discrete = self.structure.discrete
        if isinstance(cpd, Reference) and discrete[cpd.node.name].labels == discrete[name].labels:
            return mass.columns[cpd.node] if cpd.node in mass.columns else mass.constants[cpd.node]
        is_constant = cpd.references.keys() <= mass.constants.keys()
        rows = mass.rows(cpd.references, 1 if is_constant else None)
        codes = np.empty(rows.count, dtype=np.int32)
        for draw in self.explorer.draws(name, cpd, rows):
            codes[draw.rows] = draw.codes
        return int(codes[0]) if is_constant else codes

    def _draws(self, mass: Mass, name: str, cpd: CPD) -> list[Draw]:
        return self.explorer.draws(name, cpd, mass.rows(cpd.references))

    def _branch(self, mass: Mass, name: str, cpd: CPD, is_seen: bool) -> Mass:
        """Every outcome on every row. Repeated rows are merged first only where they would multiply."""
        draws = self._draws(mass, name, cpd)
        if not mass.is_merged and entry_count(draws) > 3 * len(mass):
            mass = self.merge(mass)
            draws = self._draws(mass, name, cpd)
        slots = Slots()
        outcomes = self.explorer.expand(name, draws, len(mass.columns), slots)
        logs = self.explorer.log_probabilities(name, cpd, mass.rows(cpd.references), outcomes, slots, self.inputs)
        source, codes = outcomes.source, outcomes.codes
        if not (possible := logs > -np.inf).all():
            logs, source, codes = logs[possible], source[possible], codes[possible]
        branched = self.take(mass, source, logs).with_value(Node(name), codes)
        return replace(branched, is_merged=mass.is_merged)

    def weigh(self, mass: Mass, name: str, phase: Phase, observations: Observations, position: int) -> Mass:
        """Apply what is seen of a variable, and drop the rows that it rules out."""
        value = observations.values[position]
        if name in self.structure.continuous:
            rows = mass.rows(self.structure.parents(name, phase))
            logs = log_densities_on(self.structure, name, phase, rows, observations.at(position))
        else:
            codes = mass.rows([Node(name)]).columns[Node(name)]
            with np.errstate(divide="ignore"):
                soft = observations.soft
                logs = np.log(codes == value, dtype=float) if soft is None else np.log(soft[value])[codes]
        possible = np.flatnonzero(logs > -np.inf)
        weighed = replace(self.take(mass, possible, logs[possible]), is_merged=mass.is_merged)
        return weighed.with_constants_found() if len(weighed) else weighed

    def finish(self, mass: Mass, was_weighed: bool) -> tuple[Mass, float]:
        """The belief at the end of a step, and the log-likelihood of the step's evidence."""
        mass = self.merge(mass)
        return mass.normalised() if was_weighed else (mass, 0.0)

    def join(self, mass: Mass, factor: Mass) -> Mass:
        """Multiply by a conditional distribution of further variables given some of the mass's own."""
        mass, shared = self.merge(mass), [node for node in factor.nodes if node in mass.nodes]
        mine, theirs = (self.structure.keys(some.rows(shared), shared) for some in (mass, factor))
        order, start, stop = matches(mine, theirs)
        count = int((stop - start).sum())
        self.explorer.require(count, len(mass.columns), f"joining two groups in {count:,} rows")
        left, right = unfold(start, stop)
        added = factor.keep(set(factor.nodes) - set(shared)).take(order[right])
        joined = mass.take(left, added.logs)
        return Mass({**joined.columns, **added.columns}, {**joined.constants, **added.constants}, joined.logs, True)


def _narrowed(cpd: CPD, mass: Mass) -> CPD:
    """The CPD without the cases that the constants already decide."""
    while isinstance(cpd, Cases) and (condition := cpd.branches[0][0]).references.keys() <= mass.constants.keys():
        cpd = cpd.branches[0][1] if condition.evaluate(mass.rows(condition.references, 1))[0] else cpd.rest
    return cpd
