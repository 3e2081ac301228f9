"""Answers from the routes that give a sparse distribution of a scope's variables at each position."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dbn_engine.internal import Rows, distinct, require_memory
from inference.compiler.reach import Explorer, stack
from inference.compiler.scopes import Grouping, Scope
from inference.compiler.slots import Slots
from inference.compiler.structure import Phase, Structure


class Marginal(NamedTuple):
    phase: Phase
    rows: Rows
    probabilities: np.ndarray


def marginal_of(structure: Structure, phase: Phase, rows: Rows, probabilities: np.ndarray) -> Marginal:
    """The distinct rows, with the probabilities of the repeated ones added up."""
    if len(rows.columns) == 1:
        ((node, codes),) = rows.columns.items()
        totals, used = np.bincount(codes, probabilities), np.flatnonzero(np.bincount(codes))
        return Marginal(phase, Rows({node: used}, len(used)), totals[used])
    first, place = distinct(structure.keys(rows, list(rows.columns)))
    return Marginal(phase, rows.take(first), np.bincount(place, probabilities))


def gather_marginals(explorer: Explorer, scope: Scope, marginals: Sequence[Marginal]) -> tuple[Grouping, np.ndarray]:
    """The scope's groups, and the probability of each at each position."""
    positions = [[place for place, one in enumerate(marginals) if one.phase is phase] for phase in Phase]
    nodes = [scope.nodes_in(explorer.structure, phase) for phase in Phase]
    rows = [stack([marginals[place].rows for place in positions[phase]], nodes[phase]) for phase in Phase]
    grouping = scope.group(explorer, rows, Slots())
    work = f"a table of {grouping.size:,} values at {len(marginals):,} steps"
    require_memory(8 * len(marginals) * grouping.size, explorer.memory, work, "name fewer targets")
    probabilities = np.zeros((len(marginals), grouping.size))
    for phase in Phase:
        ends = np.cumsum([marginals[place].rows.count for place in positions[phase]], dtype=int)
        for place, groups in zip(positions[phase], np.split(grouping.groups[phase], ends), strict=False):
            probabilities[place] = np.bincount(groups, marginals[place].probabilities, grouping.size)
    return grouping, probabilities
