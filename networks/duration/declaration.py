"""The graphical duration model as a network."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dbn_engine import DBN, Accelerated, Logistic, Sojourn, Table, lookup, minimum, when
from dbn_engine.internal import Expression, first_of
from networks.glossary import DEGRADATION, HIDDEN, OBSERVED, Glossary, explained

if TYPE_CHECKING:
    from networks.duration.model import DurationModel
    from networks.duration.multi_mode import MultiModeGDM

NONE = "(none)"
"""The label of no diagnosis, or no action."""
UNDECIDED = -1
ORIGINS = ("first seen", "repaired")
_KINDS = _WHOLE, _JOINED, _BRIEF = ("whole", "joined", "brief")
SIGNAL = 1e-20
"""The probability of a signal, which only evidence turns on. It is too small to change a sum, so a signal is off at
each step with no record, and throughout the future."""
_GLOSSARY: Glossary = {
    "mode of the draw": ("Mode of this stay", HIDDEN, "The mode that sets the length of a stay that begins now."),
    "origin": ("Start of the record", OBSERVED, "Whether the life is followed from a repair or from a first visit."),
    "fresh": ("Stay just begun", HIDDEN, "Whether the first stay on record began with the record."),
    "reading": ("Inspector's grade", OBSERVED, "The state that an inspection reports, rightly or not."),
    "age unknown": ("Age unknown", OBSERVED, "Whether the life is followed from a record, and not from installation."),
    "joined": ("First record", OBSERVED, "Whether a unit that is followed from installation has its first record now."),
    "untouched": ("Never repaired", HIDDEN, "Whether it had no repair between its installation and its first record."),
    "waiting": ("Past unknown", HIDDEN, "Whether it was repaired before its first record, which is still to come."),
    "listed": ("In the records", OBSERVED, "False for a unit that is absent because it failed before the records."),
    "relapses": ("Repair does not hold", HIDDEN, "Whether a unit just repaired to the best state leaves it at once."),
    "revisited": ("Later record", OBSERVED, "Whether the life has a record now, and had one before."),
    "restored": ("State after repair", HIDDEN, "The last state, or a better one after a repair that nobody marked."),
    "due": ("Time left, if any", HIDDEN, "The steps left in a sojourn that goes on, and 0 where another begins."),
    "failing": ("Fails now", OBSERVED, "Whether the unit fails in this very step."),
}


class Priors(NamedTuple):
    sojourn: Any = 0.0
    jumps: Any = 0.0
    confusion: Any = 0.0
    entry: Any = 0.0
    is_new: Any = 0.0
    modes: Any = 0.0
    untouched: Any = 0.0
    kept: Any = 0.0
    relapse: Any = 0.0
    unmarked: Any = 0.0


NO_PRIORS = Priors()


class Hazards(NamedTuple):
    """Inputs speed the sojourn times. `weights` are by working state and input; `ridge` and `tied` go with them.

    With weights of the `jumps`, by working state, next state and input, a fit learns those and leaves the times alone.
    """

    weights: np.ndarray
    ridge: Any = 0.0
    tied: bool = False
    jumps: np.ndarray | None = None


def input_name(place: int) -> str:
    return f"input {place + 1}"


class Start(NamedTuple):
    """How a life starts: at step 0, and `again` at any later step where that holds.

    Its first sojourn is fresh, or else joined midway; a brief one lasts a step. One that `waits` starts at each step.
    """

    state: object
    is_fresh: Expression | bool
    again: Expression | bool = False
    state_again: object = None
    is_brief: Expression | bool = False
    waits: Expression | bool = False


def absorbing(jumps: np.ndarray) -> np.ndarray:
    """The transition matrix, with one more row that keeps a failed unit failed."""
    return np.vstack([jumps, np.eye(jumps.shape[1])[-1]])


class Declaration:
    """The variables and CPTs of a model. One of the two `for_` methods gives each variable its CPD."""

    def __init__(
        self, model: DurationModel, longest: int, tail: float, priors: Priors, hazards: Hazards | None
    ) -> None:
        self.model, self.priors, self.hazards = model, priors, hazards
        self.net = DBN("graphical duration model")
        self.health = self.net.discrete("health", model.states, module=DEGRADATION)
        self.clock = self.net.discrete("left" if hazards is None else "age", range(1, longest + 1), module=DEGRADATION)
        self.modes = self._modes()
        # A step is taken under the inputs of the step before it, so that a value acts only after its record.
        self.inputs = [
            self.net.input(input_name(place)).prev
            for place in range(0 if hazards is None else hazards.weights.shape[1])
        ]
        self.sojourn: Any = self._sojourn(tail) if hazards is None else self._accelerated(hazards)
        self.jumps: Any = Table([self.health.prev], absorbing(model.jumps), prior=priors.jumps)
        if hazards is not None and hazards.jumps is not None:
            parents, weights = [self.health.prev, *self.inputs], np.concatenate([hazards.jumps, 0 * hazards.jumps[:1]])
            self.jumps = Logistic(parents, absorbing(model.jumps), weights=weights, prior=priors.jumps, ridge=1.0)
        self.confusion = Table([self.health], model.confusion, prior=priors.confusion, fixed=not priors.confusion)
        self.is_new = _share(model.new_share, priors.is_new)

    def _modes(self) -> list[Any]:
        """The variable that chooses among the model's sojourn times, if there is one."""
        return []

    def _sojourn(self, tail: float) -> Sojourn:
        distributions = [[*own, [1.0]] for own in self.model.stays]
        rows = distributions if self.modes else distributions[0]
        return Sojourn([*self.modes, self.health], rows, prior=self.priors.sojourn, tail=tail)

    def _accelerated(self, hazards: Hazards) -> Accelerated:
        weights = np.vstack([hazards.weights, hazards.weights[:1]])
        distributions = [dict(zip(self.model.states, own, strict=False)) for own in self.model.stays]
        return Accelerated(
            [*(mode.prev for mode in self.modes), self.health.prev, *self.inputs],
            distributions if self.modes else distributions[0],
            weights=np.broadcast_to(weights, (len(distributions),) * len(self.modes) + weights.shape),
            fixed=hazards.jumps is not None,
            tied=hazards.tied,
            prior=self.priors.sojourn,
            ridge=hazards.ridge,
        )

    def for_new_unit(self) -> Declaration:
        self._define(Start(self.model.states[0], True))
        explained(self.net, _GLOSSARY)
        return self

    def for_records(self, *, aged: bool = False, kept: float | None = None) -> DBN:
        """A life that begins with a repair, or when a unit is first seen, which may be in mid-sojourn.

        If some are `aged`, those begin at installation. Of the ones that fail before their first record, a share is
        `kept` in the records; by default all.
        """
        origin = self.net.discrete("origin", ORIGINS)
        fresh = self._flag("fresh")
        self.entry = Table([origin], self.model.entry, prior=self.priors.entry)
        origin.define(ORIGINS[0], initial=Table([], [0.5, 0.5], fixed=True))
        is_best = self.health == self.model.states[0]
        cases: list[Any] = [(origin == "repaired", True), (is_best, self.is_new)]
        later: list[Any] = []
        start = Start(self.entry, fresh, state_again=self.entry)
        follows_repair = origin == "repaired"
        if aged:
            start, untouched = self._from_installation(start, kept)
            cases = [(untouched, True), (start.waits, False), *cases]
            later = [(is_best & start.again & ~start.waits, self.is_new)]
            follows_repair = (follows_repair | self.net["joined"]) & ~untouched
        if self.model.unmarked_repairs is not None:
            start, is_repaired = self._with_unmarked_repairs(start)
            later = [(is_repaired, True), *later]
        fresh.define(first_of(later, False), initial=first_of(cases, False))
        if self.model.relapse_share:
            start = self._with_relapses(start, is_best, follows_repair)
        self._define(start)
        failure = self.model.states[-1]
        fails = (self.health == failure) & (self.health.prev != failure)
        self._flag("failing").define(fails, initial=False)
        return self.with_reading()

    def _flag(self, name: str) -> Any:
        return self.net.discrete(name, [False, True])

    def _from_installation(self, start: Start, kept: float | None) -> tuple[Start, Expression]:
        """An untouched unit wears from new. Any other waits for its first record, and starts as if of unknown age."""
        model = self.model
        unknown, joined, untouched, waiting = map(self._flag, ("age unknown", "joined", "untouched", "waiting"))
        unknown.define(False, initial=_signal())
        joined.define(_signal())
        self.untouched = _share(model.untouched_share, prior=self.priors.untouched)
        untouched.define(False, initial=when(unknown).then(False).otherwise(self.untouched))
        waiting.define(waiting.prev & ~joined, initial=~unknown & ~untouched & ~joined)
        if kept is not None:
            self.kept = _share(kept, prior=self.priors.kept)
            is_lost = (self.health == model.states[-1]) & ~waiting.prev
            self._flag("listed").define(when(is_lost).then(self.kept).otherwise(True), initial=True)
        state = when(untouched | waiting).then(model.states[0]).otherwise(start.state)
        return start._replace(
            state=state, again=waiting.prev, state_again=state, is_brief=waiting, waits=waiting
        ), untouched

    def _with_unmarked_repairs(self, start: Start) -> tuple[Start, Expression]:
        """As a marked repair does, one starts a life at the record that follows it."""
        revisited = self._flag("revisited")
        restored = self.net.discrete("restored", self.model.states)
        revisited.define(_signal(), initial=False)
        self.unmarked = Table([self.health.prev], absorbing(self.model.unmarked_repairs), prior=self.priors.unmarked)
        restored.define(when(revisited).then(self.unmarked).otherwise(self.health.prev), initial=self.model.states[0])
        is_repaired = restored != self.health.prev
        again = is_repaired if start.again is False else is_repaired | start.again
        state = first_of([(start.again, start.state_again)], restored)
        return start._replace(again=again, state_again=state), is_repaired

    def _with_relapses(self, start: Start, is_best: Expression, follows_repair: Expression) -> Start:
        """Known ages tell a new unit from a repaired one, which may only look as good."""
        relapses = self._flag("relapses")
        self.relapse = _share(self.model.relapse_share, prior=self.priors.relapse)
        first = first_of([(is_best & follows_repair, self.relapse)], False)
        relapses.define(first_of([(start.waits, False), (is_best & start.again, self.relapse)], False), initial=first)
        return start._replace(is_brief=relapses | start.is_brief)

    def with_reading(self) -> DBN:
        self.net.discrete("reading", self.model.states).define(self.confusion)
        return explained(self.net, _GLOSSARY)

    def _define(self, start: Start) -> None:
        self.ends = self._count_down(start) if self.hazards is None else self._count_up(start)
        later = first_of([(start.again, start.state_again), (self.ends, self.jumps)], self.health.prev)
        self.health.define(later, initial=start.state)

    def _count_down(self, start: Start) -> Expression:
        """All that times a sojourn. It gives the condition that one has just ended."""
        ends = self.clock.prev == 1
        first = first_of([(start.is_brief, 1), (start.is_fresh, self.sojourn)], self.sojourn.remaining())
        if self.model.unmarked_repairs is None:
            self.clock.define(
                first_of([(start.again, first), (ends, self.sojourn)], self.clock.prev - 1), initial=first
            )
            return ends
        # A repair can cut any sojourn short. Forgetting its count first spares an entry for each pair of counts.
        due = self.net.discrete("due", range(len(self.clock.labels)))
        due.define(first_of([(start.again, 0)], self.clock.prev - 1), initial=0)
        self.clock.define(first_of([(start.again, first), (due == 0, self.sojourn)], due), initial=first)
        return ends

    def _count_up(self, start: Start) -> Expression:
        """The same by a hazard, which follows inputs that change. A joined sojourn is timed from then."""
        ends, kind = self._flag("ends"), self.net.discrete("kind of sojourn", _KINDS)
        has_failed, age = self.health.prev == self.model.states[-1], self.clock.prev
        cases = [
            (has_failed, False),
            (kind.prev == _BRIEF, True),
            (kind.prev == _JOINED, self.sojourn.remaining().ends(age)),
        ]
        ends.define(first_of(cases, self.sojourn.ends(age)), initial=False)
        first = first_of([(start.is_brief, _BRIEF), (start.is_fresh, _WHOLE)], _JOINED)
        kind.define(first_of([(start.again, first), (ends, _WHOLE)], kind.prev), initial=first)
        older = minimum(age + 1, len(self.clock.labels))
        self.clock.define(first_of([(start.again, 1), (ends | has_failed, 1)], older), initial=1)
        return ends


class ModeDeclaration(Declaration):
    model: MultiModeGDM

    def _modes(self) -> list[Any]:
        self.mode = self.drawn = self.net.discrete("mode", list(self.model.modes), module=DEGRADATION)
        if self.model.form == "likeliest":
            self.drawn = self.net.discrete("mode of the draw", self.mode.labels, module=DEGRADATION)
        return [self.drawn]

    def _define(self, start: Start) -> None:
        super()._define(start)
        model, prior = self.model, self.priors.modes
        failure = model.states[-1]
        self.weights = Table([], model.weights, prior=prior)
        self.running = Table([self.health], [*model.running_weights, model.weights], prior=prior, fixed=[failure])
        first = first_of([(start.waits, self.mode.labels[0]), (start.is_fresh, self.weights)], self.running)
        works = self.health != failure
        moves_on = self.ends & works
        changes: list[Any] = []
        if model.form == "likeliest":
            self.drawn.define(first_of([(start.again, first)], self.mode.prev), initial=first)
            places = likeliest_modes(model.stay_chances(len(self.clock.labels)), model.weights)
            likeliest = mode_at(lookup(places, self.health.index, self.clock), self.mode.labels, self.drawn)
            first = when(works & start.is_fresh).then(likeliest).otherwise(self.drawn)
            changes = [(moves_on, likeliest)]
        elif model.switching is not None:
            kept = np.eye(len(model.modes))
            self.switching = Table([self.health.prev, self.mode.prev], [*model.switching, kept, kept], prior=prior)
            changes = [(moves_on, self.switching)]
        self.mode.define(first_of([(start.again, first), *changes], self.mode.prev), initial=first)


def _share(share: float, prior: Any) -> Table:
    return Table([], [1 - share, share], prior=prior)


def _signal() -> Table:
    return Table([], [1 - SIGNAL, SIGNAL], fixed=True)


def mode_at(place: Expression, modes: Any, undecided: object) -> Expression:
    """The label for an entry of `likeliest_modes`."""
    return when(place == UNDECIDED).then(undecided).otherwise(lookup(list(modes), place))


def likeliest_modes(pmf: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """By state and sojourn time: its likeliest mode, the first of equals, or UNDECIDED if it fits none."""
    scores = weights[:, None, None] * pmf
    return np.where(scores.any(axis=0), scores.argmax(axis=0), UNDECIDED)
