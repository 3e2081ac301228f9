"""The graphical duration model as a network."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dbn_engine import DBN, Sojourn, Table, lookup, when
from dbn_engine.internal import Expression, first_of
from networks.glossary import DEGRADATION, HIDDEN, OBSERVED, Glossary, explained

if TYPE_CHECKING:
    from networks.duration.model import DurationModel
    from networks.duration.multi_mode import MultiModeGDM

NONE = "(none)"
"""The label of no diagnosis, or no action."""
UNDECIDED = -1
ORIGINS = ("first seen", "repaired")
_GLOSSARY: Glossary = {
    "mode of the draw": ("Mode of this stay", HIDDEN, "The mode that sets the length of a stay that begins now."),
    "origin": ("Start of the record", OBSERVED, "Whether the life is followed from a repair or from a first visit."),
    "fresh": ("Stay just begun", HIDDEN, "Whether the first stay on record began with the record."),
    "reading": ("Inspector's grade", OBSERVED, "The state that an inspection reports, rightly or not."),
}


class Priors(NamedTuple):
    sojourn: Any = 0.0
    jumps: Any = 0.0
    confusion: Any = 0.0
    entry: Any = 0.0
    is_new: Any = 0.0
    modes: Any = 0.0


NO_PRIORS = Priors()


def absorbing(jumps: np.ndarray) -> np.ndarray:
    """The transition matrix, with one more row that keeps a failed unit failed."""
    return np.vstack([jumps, np.eye(jumps.shape[1])[-1]])


class Declaration:
    """The variables and CPTs of a model. One of the two `for_` methods gives each variable its CPD."""

    def __init__(self, model: DurationModel, longest: int, tail: float, priors: Priors) -> None:
        self.model, self.priors = model, priors
        self.net = DBN("graphical duration model")
        self.health = self.net.discrete("health", model.states, module=DEGRADATION)
        self.left = self.net.discrete("left", range(1, longest + 1), module=DEGRADATION)
        self.sojourn = self._sojourn(tail)
        self.jumps = Table([self.health.prev], absorbing(model.jumps), prior=priors.jumps)
        self.confusion = Table([self.health], model.confusion, prior=priors.confusion, fixed=not priors.confusion)
        self.is_new = Table([], [1 - model.new_share, model.new_share], prior=priors.is_new)

    def _sojourn(self, tail: float) -> Sojourn:
        return Sojourn([self.health], [*self.model.stays[0], [1.0]], prior=self.priors.sojourn, tail=tail)

    def for_new_unit(self) -> Declaration:
        self._define(self.model.states[0], True)
        explained(self.net, _GLOSSARY)
        return self

    def for_records(self) -> DBN:
        """A life that begins with a repair, or when a unit is first seen, which may be in mid-sojourn."""
        origin = self.net.discrete("origin", ORIGINS)
        fresh = self.net.discrete("fresh", [False, True])
        self.entry = Table([origin], self.model.entry, prior=self.priors.entry)
        cases = [(origin == "repaired", True), (self.health == self.model.states[0], self.is_new)]
        origin.define(ORIGINS[0], initial=Table([], [0.5, 0.5], fixed=True))
        fresh.define(False, initial=first_of(cases, False))
        self._define(self.entry, fresh)
        return self.with_reading()

    def with_reading(self) -> DBN:
        self.net.discrete("reading", self.model.states).define(self.confusion)
        return explained(self.net, _GLOSSARY)

    def _define(self, first_state: object, is_fresh: Expression | bool) -> None:
        ends = self.left.prev == 1
        first_sojourn = first_of([(is_fresh, self.sojourn)], self.sojourn.remaining())
        self.health.define(when(ends).then(self.jumps).otherwise(self.health.prev), initial=first_state)
        self.left.define(when(ends).then(self.sojourn).otherwise(self.left.prev - 1), initial=first_sojourn)


class ModeDeclaration(Declaration):
    model: MultiModeGDM

    def _sojourn(self, tail: float) -> Sojourn:
        self.mode = self.drawn = self.net.discrete("mode", list(self.model.modes), module=DEGRADATION)
        if self.model.form == "likeliest":
            self.drawn = self.net.discrete("mode of the draw", self.mode.labels, module=DEGRADATION)
        distributions = [[*own, [1.0]] for own in self.model.stays]
        return Sojourn([self.drawn, self.health], distributions, prior=self.priors.sojourn, tail=tail)

    def _define(self, first_state: object, is_fresh: Expression | bool) -> None:
        super()._define(first_state, is_fresh)
        model, prior = self.model, self.priors.modes
        failure = model.states[-1]
        self.weights = Table([], model.weights, prior=prior)
        self.running = Table([self.health], [*model.running_weights, model.weights], prior=prior, fixed=[failure])
        first = first_of([(is_fresh, self.weights)], self.running)
        works = self.health != failure
        moves_on = (self.left.prev == 1) & works
        if model.form == "likeliest":
            self.drawn.define(self.mode.prev, initial=first)
            places = likeliest_modes(model.stay_chances(len(self.left.labels)), model.weights)
            likeliest = mode_at(lookup(places, self.health.index, self.left), self.mode.labels, self.drawn)
            initial = when(works & is_fresh).then(likeliest).otherwise(self.drawn)
            self.mode.define(when(moves_on).then(likeliest).otherwise(self.mode.prev), initial=initial)
        elif model.switching is None:
            self.mode.define(self.mode.prev, initial=first)
        else:
            kept = np.eye(len(model.modes))
            self.switching = Table([self.health.prev, self.mode.prev], [*model.switching, kept, kept], prior=prior)
            self.mode.define(when(moves_on).then(self.switching).otherwise(self.mode.prev), initial=first)


def mode_at(place: Expression, modes: Any, undecided: object) -> Expression:
    """The label for an entry of `likeliest_modes`."""
    return when(place == UNDECIDED).then(undecided).otherwise(lookup(list(modes), place))


def likeliest_modes(pmf: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """By state and sojourn time: its likeliest mode, the first of equals, or UNDECIDED if it fits none."""
    scores = weights[:, None, None] * pmf
    return np.where(scores.any(axis=0), scores.argmax(axis=0), UNDECIDED)
