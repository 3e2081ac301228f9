"""The state diagram of a degradation model."""

from collections.abc import Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np

from dbn_engine.drawing.diagram import FILLS, INK, WHITE, Arc, Box, Diagram, Frame, tint
from dbn_engine.drawing.text import figure, percent, rows, table, wrapped
from dbn_engine.errors import TooLargeError

_MOST_STATES, _MOST_MOVES, _RARE = 150, 400, 0.001


class StateChain(NamedTuple):
    """One mode of wear.

    stays: the mean sojourn time in each working state, in the unit that is shown.
    moves: for each working state, the distribution of the next one when it is left; the failure comes last.
    start: the probability of each working state for a new unit.
    switches: for each working state, the distribution of the next sojourn's mode; by default this one.
    """

    name: object
    weight: float
    stays: np.ndarray
    moves: np.ndarray
    start: np.ndarray
    switches: np.ndarray | None = None


def state_diagram(
    title: str, states: Sequence[object], chains: Sequence[StateChain], unit: str, note: str = ""
) -> Diagram:
    """`states` are the working ones and then the failure. `unit` follows a mean sojourn time, as in "weeks"."""
    diagram = Diagram(title, directions=("LR", "TB"), attributes={"ranksep": "0.3", "nodesep": "0.3"})
    _check_size(title, len(chains) * (len(states) - 1), _MOST_STATES, "states over all its modes")
    moves = _moves(chains)
    shown = [move for move in moves if move.probability >= _RARE or move.head == "failure"]
    _check_size(title, len(shown), _MOST_MOVES, "moves between states")
    for mode, (chain, fill) in enumerate(zip(chains, cycle(FILLS), strict=False)):
        frame = Frame(mode, f"Mode {chain.name}: {percent(chain.weight)} of new units", tint(fill))
        frames = (frame,) if len(chains) > 1 else ()
        for state, name in enumerate(states[:-1]):
            label = table(rows(wrapped(str(name), 16), 14, INK, bold=True) + rows(_facts(chain, state, unit), 12))
            diagram.boxes.append(Box(_id(mode, state), label, "state", fill, frames, role="state"))
    if any(move.head == "failure" for move in moves):
        label = table(rows(wrapped(str(states[-1]), 16), 14, INK, bold=True))
        diagram.boxes.append(Box("failure", label, "failure", WHITE, role="state"))
    diagram.arcs = [move.arc() for move in shown]
    diagram.notes = ["An arrow gives the chance of each next state, when a stay ends.", *filter(None, [note])]
    diagram.notes += [f"Moves between working states with a chance below {_RARE:.1%} are not shown."] * (shown != moves)
    return diagram


class _Move(NamedTuple):
    tail: str
    head: str
    probability: float
    advance: int
    changes_mode: bool = False

    def arc(self) -> Arc:
        attributes = {"penwidth": f"{0.8 + 1.2 * self.probability:.2f}"}
        attributes["weight"] = "10" if self.advance == 1 and not self.changes_mode and self.head != "failure" else "1"
        line = "switch" if self.changes_mode else "move"
        return Arc(self.tail, self.head, line, percent(self.probability), self.advance < 0, attributes=attributes)


def _moves(chains: Sequence[StateChain]) -> list[_Move]:
    moves = []
    for mode, chain in enumerate(chains):
        for state, target in zip(*np.nonzero(chain.moves), strict=True):
            tail, probability, advance = _id(mode, state), chain.moves[state, target], target - state
            if target == len(chain.stays):
                moves.append(_Move(tail, "failure", probability, advance))
                continue
            shares = np.eye(len(chains))[mode] if chain.switches is None else chain.switches[state]
            moves += [
                _Move(tail, _id(new, target), probability * shares[new], advance, new != mode)
                for new in np.flatnonzero(shares).tolist()
            ]
    return moves


def _facts(chain: StateChain, state: int, unit: str) -> list[str]:
    sojourn, start = chain.stays[state], chain.start[state]
    lasts = ["mean stay", f"{figure(sojourn)} {unit}".strip()] if np.isfinite(sojourn) else ["never left"]
    return lasts + [f"{percent(start)} start here"] * bool(start >= _RARE and chain.start[0] < 1 - _RARE)


def _id(mode: int, state: int) -> str:
    return f"state{mode}-{state}"


def _check_size(title: str, count: int, most: int, what: str) -> None:
    if count > most:
        raise TooLargeError(f"the {title} has {count:,} {what}, and a diagram at most {most}; draw its network instead")


def markov_chain(name: object, weight: float, transitions: np.ndarray, start: np.ndarray, step: float) -> StateChain:
    """From the distribution of the state one step later, for each working state."""
    leaving = transitions * (1 - np.eye(*transitions.shape))
    probability = leaving.sum(axis=1)
    stays = np.divide(step, probability, out=np.full(len(probability), np.inf), where=probability > 0)
    return StateChain(name, weight, stays, leaving / np.where(probability > 0, probability, 1)[:, None], start)
