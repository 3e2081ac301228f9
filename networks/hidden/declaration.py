"""Every model of the hidden Markov family, as one network."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dbn_engine import DBN, Sojourn, Table
from dbn_engine.internal import NEGLIGIBLE, deliberate_cap, first_of
from inference import FittedDBN
from networks.glossary import DEGRADATION, HIDDEN, OBSERVED, Glossary, explained

if TYPE_CHECKING:
    from networks.hidden.model import MultiBranch

_RARE = 0.02
"""The share of the prior that keeps an unusual start, or a sudden failure, possible."""
_GLOSSARY: Glossary = {
    "component": ("Kind of reading", HIDDEN, "Which normal distribution of the state's mixture gives this reading."),
    "lags seen": ("Readings so far", OBSERVED, "How many earlier readings there are, up to the number that count."),
}


class Declaration:
    """A unit keeps its `mode`, moves through its states of `health`, and has `failed` or not. Failure is absorbing.

    With `longest`, a counter holds the steps `left` in a state. `prior` is for learning, in pseudo-counts.
    """

    def __init__(self, model: MultiBranch, longest: int | None, tail: float = NEGLIGIBLE, prior: float = 0.0) -> None:
        self.model = model
        self.net = DBN(model.title)
        size = len(model.branches[0].start)
        mode = self.net.discrete("mode", model.names, module=DEGRADATION)
        failed = self.net.discrete("failed", [False, True], module=DEGRADATION)
        health = self.net.discrete("health", range(1, size + 1), module=DEGRADATION)
        hazard, transitions = np.array(self._each("hazard")), np.array(self._each("transitions"))
        endings = np.stack([1 - hazard, hazard], axis=-1)
        ending_prior = prior * (endings > 0) * np.append(np.full(size - 1, _RARE), 0.5)[:, None]
        transition_prior = prior * (transitions > 0) / (transitions > 0).sum(axis=-1, keepdims=True)
        self.weights = Table([], model.weights, prior=prior)
        self.start = Table([mode], np.array(self._each("start")), prior=prior * _RARE)
        self.transitions = Table([mode, health.prev], transitions, prior=transition_prior)
        self.ending = Table([mode, health.prev], endings, prior=ending_prior)
        goes_on: Any = False
        if longest is not None:
            left = self.net.discrete("left", range(1, longest + 1), module=DEGRADATION)
            self.sojourn = Sojourn([mode, health], self._each("sojourn"), prior=prior, tail=tail)
            goes_on = left.prev > 1
            with deliberate_cap():
                left.define(first_of([(goes_on, left.prev - 1), (failed, 1)], self.sojourn), initial=self.sojourn)
        mode.define(mode.prev, initial=self.weights)
        failed.define(first_of([(failed.prev, True), (goes_on, False)], self.ending), initial=False)
        health.define(first_of([(failed, health.prev), (goes_on, health.prev)], self.transitions), initial=self.start)
        emissions = self._each("readings")
        emissions[0].declare(emissions, self.net, [health] if model.shares_readings else [mode, health], prior)
        explained(self.net, _GLOSSARY)

    def _each(self, name: str) -> list[Any]:
        return [getattr(one, name) for one in self.model.branches]

    def learned(self, fitted: FittedDBN) -> MultiBranch:
        model = self.model
        tables = (self.weights, self.start, self.transitions, self.ending)
        weights, start, transitions, ending = (fitted.learned(table).to_array() for table in tables)
        shared = model.branches[0].readings.learned(fitted, ()) if model.shares_readings else None
        branches = []
        for place, branch in enumerate(model.branches):
            values = {"start": start[place], "transitions": transitions[place], "hazard": ending[place, :, 1]}
            if "left" in self.net:
                values["sojourn"] = fitted.learned(self.sojourn).laws[place * len(branch.start) :][: len(branch.start)]
            branches.append(replace(branch, readings=shared or branch.readings.learned(fitted, (place,)), **values))
        return replace(model, branches=branches, weights=weights)
