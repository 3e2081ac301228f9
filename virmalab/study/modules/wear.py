"""The degradation module: one step of a component's wear.

A stay is held as the time spent in it, with the chance of ending at each step. Unlike a countdown, that lets a stay
go on after a minimal repair, and adds no states where the age is counted too.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dbn_engine import Table, minimum, when
from dbn_engine.internal import LONGEST_SOJOURN, NEGLIGIBLE, Discrete, Duration, Label, first_of
from networks import MultiModeGDM
from virmalab.study.keys.component import Component

_SETTLED = 1e-9


class Condition(NamedTuple):
    """A component at one moment. Each member but `state` is None where it is not needed.

    `origin` is the state that it failed from, and the first state while it works.
    """

    state: Any
    elapsed: Any = None
    mode: Any = None
    origin: Any = None

    @property
    def previous(self) -> Condition:
        return Condition(*(None if variable is None else variable.prev for variable in self))


class WearLaws:
    """`remembers` keeps what a minimal repair needs to undo a failure.

    A sojourn time that is patched goes on past where almost all would have ended, so it is counted up to `reach`
    steps. Time stands still at the counter's last step, and `is_cut` says where that is not the model's own wear.
    """

    def __init__(self, component: Component, remembers: bool, reach: int = 0) -> None:
        self.states, self.model, self.remembers = component.labels, component.stays, remembers
        self.modal = self.model if isinstance(self.model, MultiModeGDM) else None
        self.reach, self.is_cut = reach if remembers else 0, False
        self.moves = np.array(component.transitions or np.eye(2).tolist()) if self.model is None else self._hazards()

    def _hazards(self) -> np.ndarray:
        """By mode, state and time spent: the law of the state one step later."""
        assert self.model is not None
        chances, size = self.model.stay_chances()[:, :, 1:], len(self.states)
        self.lasting = chances[:, :, ::-1].cumsum(axis=2)[:, :, ::-1]
        goes_on = np.append(self.lasting[:, :, 1:], np.zeros((*chances.shape[:2], 1)), axis=2)
        ends = np.divide(chances, self.lasting, out=np.ones(chances.shape), where=self.lasting > 0)
        stays = np.divide(goes_on, self.lasting, out=np.zeros(chances.shape), where=self.lasting > 0)
        self.is_cut = bool(self.model.tails.max() > NEGLIGIBLE)
        if self.remembers:
            ends, stays = self._uncut(ends, stays)
        moves = np.zeros((len(ends), size, ends.shape[2], size))
        moves[:, :-1] = ends[..., None] * self.model.jumps[:, None] + stays[..., None] * np.eye(size)[:-1, None]
        moves[:, -1, :, -1] = 1
        return moves if self.modal else moves[0]

    def _uncut(self, ends: np.ndarray, stays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities of ending and of going on, from the distributions themselves, until they settle."""
        assert self.model is not None
        usual = ends.shape[2]
        longest = max(usual, min(usual + self.reach, LONGEST_SOJOURN))
        widths = ((0, 0), (0, 0), (0, longest + 1 - usual))
        ends, stays = np.pad(ends, widths, constant_values=1.0), np.pad(stays, widths)
        for mode, state in np.ndindex(ends.shape[:2]):
            if isinstance(law := self.model.stays[mode][state], Duration):
                logs = law.log_goes_on(longest + 1)
                ends[mode, state], stays[mode, state] = -np.expm1(logs), np.exp(logs)
        differs = ~np.isclose(ends, ends[:, :, -1:], rtol=_SETTLED, atol=0).all(axis=(0, 1))
        needed = max(usual, int(np.flatnonzero(differs).max(initial=0)) + 2)
        self.is_cut = needed > 0.99 * longest and bool(differs[int(0.98 * longest) :].any())
        return ends[:, :, :needed], stays[:, :, :needed]

    def declare(self, variable: Callable[[str, Iterable[Label]], Discrete], moment: str) -> Condition:
        return Condition(
            variable(f"state{moment}", self.states),
            None if self.model is None else variable(f"time in state{moment}", range(self.moves.shape[-2])),
            variable(f"mode{moment}", list(self.modal.modes)) if self.modal else None,
            variable(f"failed from{moment}", self.states) if self.remembers else None,
        )

    def step(self, before: Condition, after: Condition, rests: Any) -> Condition:
        """The laws of `after`: one step of wear later than `before`, unless the component rests."""
        failed, has_moved = self.states[-1], after.state != before.state
        idle, fails = rests | (before.state == failed), after.state == failed
        parents = [one for one in (before.mode, before.state, before.elapsed) if one is not None]
        laws = Condition(first_of([(rests, before.state)], Table(parents, self.moves)))
        if before.elapsed is not None:
            longer = minimum(before.elapsed + 1, len(after.elapsed.labels) - 1)
            cases = [(idle, before.elapsed), (fails if self.remembers else False, longer), (has_moved, 0)]
            laws = laws._replace(elapsed=first_of(cases, longer))
        if self.modal:
            laws = laws._replace(mode=self._mode(before, has_moved & ~fails))
        if self.remembers:
            laws = laws._replace(origin=when(has_moved & fails).then(before.state).otherwise(before.origin))
        return laws

    def _mode(self, before: Condition, moves_on: Any) -> object:
        assert self.modal is not None
        if self.modal.switching is None:
            return before.mode
        kept = np.eye(len(self.modal.modes))
        return (
            when(moves_on)
            .then(Table([before.state, before.mode], [*self.modal.switching, kept, kept]))
            .otherwise(before.mode)
        )

    def restore(self, before: Condition, done: Discrete, targets: Mapping[str, str | None]) -> Condition:
        """The laws after the action `done`, given the state that each leads to; None for a minimal repair."""
        renewals = [(done == name, to) for name, to in targets.items() if to is not None]
        undoings = [(done == name) & (before.state == self.states[-1]) for name, to in targets.items() if to is None]
        new_mode = self.modal and Table([], self.modal.weights)
        return Condition(
            first_of([*renewals, *((undoes, before.origin) for undoes in undoings)], before.state),
            self.model and first_of([(renews, 0) for renews, _ in renewals], before.elapsed),
            self.modal
            and first_of([(renews, new_mode) for renews, to in renewals if to == self.states[0]], before.mode),
            self.remembers
            and first_of(
                [(acts, self.states[0]) for acts in (*undoings, *(one for one, _ in renewals))], before.origin
            ),
        )

    def begin(self, condition: Condition, joint: np.ndarray) -> Condition:
        """The laws of step 0, from the chance of each state, mode and time spent."""
        by_mode = joint.sum(axis=2)
        if self.model is not None:
            joint = np.pad(joint, ((0, 0), (0, 0), (0, self.moves.shape[-2] - joint.shape[2])))
        laws = Condition(_conditional([], by_mode.sum(axis=1)), origin=self.states[0])
        if self.modal:
            laws = laws._replace(mode=_conditional([condition.state], by_mode))
            return laws._replace(elapsed=_conditional([condition.state, condition.mode], joint))
        return laws._replace(elapsed=None if self.model is None else _conditional([condition.state], joint[:, 0]))

    def fresh(self, state: int) -> np.ndarray:
        """The joint law of a stay that has just begun."""
        weights = self.modal.weights if self.modal else [1.0]
        joint = np.zeros((len(self.states), len(weights), 1 if self.model is None else self.moves.shape[-2]))
        joint[state, :, 0] = weights
        return joint


def _conditional(parents: list[Discrete], joint: np.ndarray) -> Table:
    """A row that cannot occur takes the first label."""
    totals = joint.sum(axis=-1, keepdims=True)
    rows = np.divide(joint, totals, out=np.zeros(joint.shape), where=totals > 0)
    rows[..., 0] += totals[..., 0] == 0
    return Table(parents, rows)


def define(condition: Condition, laws: Condition, initial: Condition | None = None) -> None:
    for variable, law, first in zip(condition, laws, initial or [None] * len(laws), strict=True):
        if variable is not None:
            variable.define(law, initial=first)
