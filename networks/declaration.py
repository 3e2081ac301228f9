"""The graphical duration model as a network."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dbn_engine import DBN, Sojourn, Table, TailWarning, when
from dbn_engine.laws.durations import NEGLIGIBLE

if TYPE_CHECKING:
    from networks.gdm import GDM

ORIGINS = ("first seen", "repaired")


class Priors(NamedTuple):
    stay: Any = 0.0
    jumps: Any = 0.0
    confusion: Any = 0.0
    entry: Any = 0.0
    is_new: Any = 0.0


NO_PRIORS = Priors()


def absorbing(jumps: np.ndarray) -> np.ndarray:
    """The laws of the next state, with one more that keeps a failed unit failed."""
    return np.vstack([jumps, np.eye(jumps.shape[1])[-1]])


@contextmanager
def deliberate_cap() -> Iterator[None]:
    """For a cap that changes no result, or whose tail is reported another way."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TailWarning)
        yield


class Declaration:
    """The variables and tables of a model. One of the two `for_` methods completes the network."""

    def __init__(self, model: GDM, longest: int, tail: float = NEGLIGIBLE, priors: Priors = NO_PRIORS) -> None:
        self.model, self.priors, self.net = model, priors, DBN("graphical duration model")
        self.health = self.net.discrete("health", model.states)
        self.left = self.net.discrete("left", range(1, longest + 1))
        self.stay = Sojourn([self.health], [*model.sojourn, [1.0]], prior=priors.stay, tail=tail)
        self.jumps = Table([self.health.prev], absorbing(model.jumps), prior=priors.jumps)
        self.confusion = Table(
            [self.health], model.confusion, prior=priors.confusion, fixed=not np.any(priors.confusion)
        )
        self.is_new = Table([], [1 - model.new_share, model.new_share], prior=priors.is_new)

    def for_new_unit(self) -> DBN:
        return self._complete(self.model.states[0], self.stay)

    def for_records(self) -> DBN:
        """A life that begins with a repair, or when a unit is first seen, which may be in mid-stay."""
        origin, fresh = self.net.discrete("origin", ORIGINS), self.net.discrete("fresh", [False, True])
        self.entry = Table([origin], self.model.entry, prior=self.priors.entry)
        is_best = self.health == self.model.states[0]
        origin.define(ORIGINS[0], initial=Table([], [0.5, 0.5], fixed=True))
        fresh.define(
            False, initial=when(origin == "repaired").then(True).when(is_best).then(self.is_new).otherwise(False)
        )
        return self._complete(self.entry, when(fresh).then(self.stay).otherwise(self.stay.remaining()))

    def _complete(self, first_state: object, first_stay: object) -> DBN:
        ends = self.left.prev == 1
        self.health.define(when(ends).then(self.jumps).otherwise(self.health.prev), initial=first_state)
        self.left.define(when(ends).then(self.stay).otherwise(self.left.prev - 1), initial=first_stay)
        self.net.discrete("reading", self.model.states).define(self.confusion)
        return self.net
