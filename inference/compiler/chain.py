"""Turns a plan of moves into sparse matrices from one set of reachable rows to the next."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dbn_engine.internal import Rows, find, unfold
from inference.compiler.ordering import Move
from inference.compiler.reach import NOTHING, Explorer, as_previous
from inference.compiler.slots import Slots, without_certain
from inference.compiler.structure import Phase


@dataclass(frozen=True)
class Stage:
    """Entry i leads from row `source[i]` of the stage before to row `target[i]` of `rows`."""

    source: np.ndarray
    target: np.ndarray
    slots: np.ndarray
    source_count: int
    rows: Rows
    scopes: tuple[int, ...]


def build_chain(explorer: Explorer, moves: Sequence[Move], phase: Phase, states: Rows, slots: Slots) -> list[Stage]:
    """The stages of one step. The last one's rows are the interface states."""
    rows = NOTHING if phase is Phase.FIRST else as_previous(states)
    chain: list[Stage] = []
    for move in moves:
        outcomes, reached = explorer.move(move, phase, rows, slots)
        if move is moves[-1]:
            known, keys = (explorer.structure.keys(some, list(states.columns)) for some in (states, reached))
            merged, target = states, find(known, keys)
        else:
            merged, target = explorer.merge(reached)
        stage = Stage(outcomes.source, target, outcomes.slots, rows.count, merged, move.scopes)
        chain.append(_fuse(chain.pop(), stage) if chain and _fusing_pays(chain[-1], stage) else stage)
        rows = merged
        entries = sum(len(stage.source) for stage in chain)
        explorer.require(entries, 0, f"a step of more than {entries:,} entries")
    return chain


def _fusing_pays(first: Stage, second: Stage) -> bool:
    """Whether the rows between two stages are unwatched, and there are fewer paths than entries and rows."""
    between = first.rows.count
    paths = np.bincount(first.target, minlength=between) @ np.bincount(second.source, minlength=between)
    return not first.scopes and int(paths) <= len(first.source) + len(second.source) + between


def _fuse(first: Stage, second: Stage) -> Stage:
    """One entry for each path through both. Parallel paths stay apart, each with its own slots."""
    order, starts = group_by(second.source, first.rows.count)
    left, place = unfold(starts[first.target], starts[first.target + 1])
    right = order[place]
    slots = without_certain(np.hstack([first.slots[left], second.slots[right]]))
    return Stage(first.source[left], second.target[right], slots, first.source_count, second.rows, second.scopes)


def group_by(rows: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The order that sorts entries by their row, and where each row's entries then start."""
    return np.argsort(rows, kind="stable"), np.append(0, np.cumsum(np.bincount(rows, minlength=count)))
