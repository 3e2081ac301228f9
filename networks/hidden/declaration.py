"""Every model of the hidden Markov family, as one network."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dbn_engine import DBN, Sojourn, Table, when
from dbn_engine.internal import NEGLIGIBLE, deliberate_cap, first_of
from inference import FittedDBN
from networks.duration.declaration import DEGRADATION
from networks.glossary import HIDDEN_MARKOV, explained

if TYPE_CHECKING:
    from networks.hidden.model import MultiBranch

_RARE = 0.02
"""The share of the prior that keeps an unusual start, or a sudden failure, possible."""


class Declaration:
    """A unit keeps its `mode`, moves through its states of `health`, and has `failed` or not. Once it has, it stays as
    it is. With `longest`, a counter holds the steps `left` in a state. `prior` is for learning, in pseudo-counts.
    """

    def __init__(self, model: MultiBranch, longest: int | None, tail: float = NEGLIGIBLE, prior: float = 0.0) -> None:
        self.model, self.net, first = model, DBN(model.title), model.branches[0]
        mode = self.net.discrete("mode", model.names, module=DEGRADATION)
        failed = self.net.discrete("failed", [False, True], module=DEGRADATION)
        health = self.net.discrete("health", range(1, len(first.start) + 1), module=DEGRADATION)
        hazard, moves = self._each("hazard"), self._each("transitions")
        endings, shares = (
            np.stack([1 - hazard, hazard], axis=-1),
            np.append(np.full(len(first.start) - 1, _RARE), 0.5)[:, None],
        )
        self.weights = Table([], model.weights, prior=prior)
        self.start = Table([mode], self._each("start"), prior=prior * _RARE)
        self.moves = Table(
            [mode, health.prev], moves, prior=prior * (moves > 0) / (moves > 0).sum(axis=-1, keepdims=True)
        )
        self.ending = Table([mode, health.prev], endings, prior=prior * (endings > 0) * shares)
        stays: Any = False
        if longest is not None:
            left = self.net.discrete("left", range(1, longest + 1), module=DEGRADATION)
            self.stay = Sojourn([mode, health], [one.sojourn for one in model.branches], prior=prior, tail=tail)  # type: ignore[union-attr]
            stays = left.prev > 1
            with deliberate_cap():
                left.define(
                    when(stays).then(left.prev - 1).when(failed).then(1).otherwise(self.stay), initial=self.stay
                )
        mode.define(mode.prev, initial=self.weights)
        failed.define(first_of([(failed.prev, True), (stays, False)], self.ending), initial=False)
        health.define(first_of([(failed, health.prev), (stays, health.prev)], self.moves), initial=self.start)
        readings = [one.readings for one in model.branches]
        first.readings.declare(readings, self.net, [health] if model.shares_readings else [mode, health], prior)
        explained(self.net, HIDDEN_MARKOV)

    def _each(self, name: str) -> np.ndarray:
        return np.array([getattr(one, name) for one in self.model.branches])

    def learned(self, fitted: FittedDBN) -> MultiBranch:
        model, branches = self.model, []
        start, moves, ending = (fitted.learned(table).to_array() for table in (self.start, self.moves, self.ending))
        shared = model.branches[0].readings.learned(fitted, ()) if model.shares_readings else None
        for place, branch in enumerate(model.branches):
            values = {"start": start[place], "transitions": moves[place], "hazard": ending[place, :, 1]}
            if "left" in self.net:
                values["sojourn"] = fitted.learned(self.stay).laws[place * len(branch.start) :][: len(branch.start)]
            branches.append(replace(branch, readings=shared or branch.readings.learned(fitted, (place,)), **values))
        return replace(model, branches=branches, weights=fitted.learned(self.weights).to_array())
