"""The graphical duration model as a network."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dbn_engine import DBN, Sojourn, Table, lookup, when
from dbn_engine.internal import Expression, first_of
from networks.glossary import DURATION, explained

if TYPE_CHECKING:
    from networks.duration.model import DurationModel
    from networks.duration.multi_mode import MultiModeGDM

DEGRADATION = "degradation"
NONE = "(none)"
"""The label of no diagnosis, or no action."""
UNDECIDED = -1
ORIGINS = ("first seen", "repaired")


class Priors(NamedTuple):
    stay: Any = 0.0
    jumps: Any = 0.0
    confusion: Any = 0.0
    entry: Any = 0.0
    is_new: Any = 0.0
    modes: Any = 0.0


NO_PRIORS = Priors()


def absorbing(jumps: np.ndarray) -> np.ndarray:
    """The laws of the next state, with one more that keeps a failed unit failed."""
    return np.vstack([jumps, np.eye(jumps.shape[1])[-1]])


class Declaration:
    """The variables and tables of a model. One of the two `for_` methods gives them their laws."""

    def __init__(self, model: DurationModel, longest: int, tail: float, priors: Priors) -> None:
        self.model, self.priors, self.net = model, priors, DBN("graphical duration model")
        self.health = self.net.discrete("health", model.states, module=DEGRADATION)
        self.left = self.net.discrete("left", range(1, longest + 1), module=DEGRADATION)
        self.stay = self._stay(tail)
        self.jumps = Table([self.health.prev], absorbing(model.jumps), prior=priors.jumps)
        self.confusion = Table(
            [self.health], model.confusion, prior=priors.confusion, fixed=not np.any(priors.confusion)
        )
        self.is_new = Table([], [1 - model.new_share, model.new_share], prior=priors.is_new)

    def _stay(self, tail: float) -> Sojourn:
        return Sojourn([self.health], [*self.model.stays[0], [1.0]], prior=self.priors.stay, tail=tail)

    def for_new_unit(self) -> None:
        self._define(self.model.states[0], True)
        explained(self.net, DURATION)

    def for_records(self) -> DBN:
        """A life that begins with a repair, or when a unit is first seen, which may be in mid-stay."""
        origin, fresh = self.net.discrete("origin", ORIGINS), self.net.discrete("fresh", [False, True])
        self.entry = Table([origin], self.model.entry, prior=self.priors.entry)
        is_best = self.health == self.model.states[0]
        origin.define(ORIGINS[0], initial=Table([], [0.5, 0.5], fixed=True))
        fresh.define(
            False, initial=when(origin == "repaired").then(True).when(is_best).then(self.is_new).otherwise(False)
        )
        self._define(self.entry, fresh)
        return self.with_reading()

    def with_reading(self) -> DBN:
        self.net.discrete("reading", self.model.states).define(self.confusion)
        return explained(self.net, DURATION)

    def _define(self, first_state: object, is_fresh: Expression | bool) -> None:
        ends, first_stay = self.left.prev == 1, first_of([(is_fresh, self.stay)], self.stay.remaining())
        self.health.define(when(ends).then(self.jumps).otherwise(self.health.prev), initial=first_state)
        self.left.define(when(ends).then(self.stay).otherwise(self.left.prev - 1), initial=first_stay)


class ModeDeclaration(Declaration):
    model: MultiModeGDM

    def _stay(self, tail: float) -> Sojourn:
        self.mode = self.drawn = self.net.discrete("mode", list(self.model.modes), module=DEGRADATION)
        if self.model.form == "likeliest":
            self.drawn = self.net.discrete("mode of the draw", self.mode.labels, module=DEGRADATION)
        laws = [[*own, [1.0]] for own in self.model.stays]
        return Sojourn([self.drawn, self.health], laws, prior=self.priors.stay, tail=tail)

    def _define(self, first_state: object, is_fresh: Expression | bool) -> None:
        super()._define(first_state, is_fresh)
        model, prior, works = self.model, self.priors.modes, self.health != self.model.states[-1]
        self.weights = Table([], model.weights, prior=prior)
        self.running = Table(
            [self.health], [*model.running_weights, model.weights], prior=prior, fixed=model.states[-1:]
        )
        first, moves_on = first_of([(is_fresh, self.weights)], self.running), (self.left.prev == 1) & works
        if model.form == "likeliest":
            self.drawn.define(self.mode.prev, initial=first)
            likeliest = self._likeliest()
            initial = when(works & is_fresh).then(likeliest).otherwise(self.drawn)
            self.mode.define(when(moves_on).then(likeliest).otherwise(self.mode.prev), initial=initial)
        elif model.switching is None:
            self.mode.define(self.mode.prev, initial=first)
        else:
            kept = np.eye(len(model.modes))
            self.switching = Table([self.health.prev, self.mode.prev], [*model.switching, kept, kept], prior=prior)
            self.mode.define(when(moves_on).then(self.switching).otherwise(self.mode.prev), initial=first)

    def _likeliest(self) -> Expression:
        places = likeliest_modes(self.model.stay_chances(len(self.left.labels)), self.model.weights)
        place = lookup(places, self.health.index, self.left)
        return when(place == UNDECIDED).then(self.drawn).otherwise(lookup(list(self.mode.labels), place))


def likeliest_modes(chances: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """By state and length of a stay: its likeliest mode, the first of equals, or UNDECIDED if it fits none."""
    scores = weights[:, None, None] * chances
    return np.where(scores.any(axis=0), scores.argmax(axis=0), UNDECIDED)
