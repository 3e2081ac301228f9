"""First passage in a chain as a Markov renewal process.

A row with a single way in, such as an age, only hands on what it gets. The other rows are junctions. Summing the
paths from one junction to the next by their delay turns a step over all ages into a few long vector operations.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, depth_first_order

from inference.kernels.compile import inlined, vectorised
from inference.solvers.markov.carrying import ARRIVED, NEVER

_BLOCK = 64
_NONE = -1


class Junctions(NamedTuple):
    """The trees that hang from the junctions, as items in depth-first order: first a junction, then the edges below.

    Junctions are numbered in the order of a step, and the last two take what arrives and what never will.
    """

    parents: np.ndarray
    """By item; none for a junction."""
    rows: np.ndarray
    """The row that it leads to, among those of all stages."""
    values: np.ndarray
    delays: np.ndarray
    ends: np.ndarray
    """The end of the items below it."""
    junctions: np.ndarray
    """The junction that it is or leads to, or none."""
    slots: np.ndarray
    """Where an edge into a junction adds to the kernels."""
    states: np.ndarray
    """By interface state: its item."""
    starts: np.ndarray
    """By junction: where its links start."""
    links: np.ndarray
    """For each: the junction that it leads to, its least delay, and where its kernel starts and ends."""


def junctions_of(stages: list[sparse.csr_array], fates: np.ndarray) -> Junctions:
    """Rows are numbered from the interface states, and then stage by stage."""
    source, target, values, count = _edges(stages, fates)
    is_junction = np.bincount(target, minlength=count) != 1
    is_junction[: len(fates)] |= fates != 0
    is_junction |= ~_below(source, target, is_junction)
    roots = np.flatnonzero(is_junction)
    numbers = np.where(is_junction, np.cumsum(is_junction) - 1, _NONE)
    numbers[: len(fates)][fates == ARRIVED], numbers[: len(fates)][fates == NEVER] = len(roots), len(roots) + 1
    items = np.empty(count, dtype=np.int64)
    items[target] = len(roots) + np.arange(len(target))
    items[roots] = np.arange(len(roots))
    parents = np.append(np.full(len(roots), _NONE), items[source])
    order = _depth_first(parents)
    places = np.argsort(order)
    parents = np.where(parents[order] == _NONE, _NONE, places[parents[order]])
    rows, values = np.append(roots, target)[order], np.append(np.ones(len(roots)), values)[order]
    delays, ends = _depths(parents, rows < len(fates))
    owners = np.cumsum(parents == _NONE) - 1
    is_exit = (parents != _NONE) & (numbers[rows] != _NONE)
    tops = numbers[rows[parents == _NONE]][owners[is_exit]]
    slots = np.full(len(rows), _NONE)
    slots[is_exit], starts, links = _links(tops, numbers[rows[is_exit]], delays[is_exit], len(roots) + 2)
    return Junctions(
        parents, rows, values, delays, ends, numbers[rows], slots, places[items[: len(fates)]], starts, links
    )


def _edges(stages: list[sparse.csr_array], fates: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Those that can be taken, but for the ones out of a state whose fate is sealed; and the number of rows."""
    firsts = np.cumsum([0, *(stage.shape[0] for stage in stages)])
    entries = [stage.tocoo() for stage in stages]
    source = np.concatenate([own.row + first for own, first in zip(entries, firsts, strict=False)])
    target = np.concatenate([own.col + first for own, first in zip(entries, [*firsts[1:-1], 0], strict=True)])
    values = np.concatenate([own.data for own in entries])
    is_taken = (values > 0) & ~np.isin(source, np.flatnonzero(fates))
    return source[is_taken], target[is_taken], values[is_taken], int(firsts[-1])


def _below(source: np.ndarray, target: np.ndarray, is_junction: np.ndarray) -> np.ndarray:
    """The rows that some junction leads to. The others lie on a cycle with no way in, or below one."""
    count, roots = len(is_junction), np.flatnonzero(is_junction)
    ends = np.append(source, np.full(len(roots), count)), np.append(target, roots)
    graph = sparse.csr_array((np.ones(len(ends[0])), ends), (count + 1, count + 1))
    return np.isin(np.arange(count), breadth_first_order(graph, count, return_predecessors=False))


def _depth_first(parents: np.ndarray) -> np.ndarray:
    """Each junction is made the last child of the one before, since the search is slow at a node with many."""
    count, roots = len(parents), int((parents == _NONE).sum())
    parents = np.append(np.arange(roots) + count, parents[roots:])
    ends = np.append(parents, np.arange(roots - 1) + count), np.arange(count + roots - 1)
    ends[1][count:] += 1
    graph = sparse.csr_array((np.ones(len(ends[0])), ends), (count + roots, count + roots))
    order = depth_first_order(graph, count, return_predecessors=False)
    return order[order < count]


def _depths(parents: np.ndarray, ends_step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By item: the steps since its junction, and the end of the items below it."""
    above, delays, ends = parents.tolist(), ends_step.tolist(), list(range(1, len(parents) + 1))
    for item, parent in enumerate(above):
        delays[item] = 0 if parent == _NONE else delays[parent] + delays[item]
    for item in reversed(range(len(above))):
        if above[item] != _NONE:
            ends[above[item]] = max(ends[above[item]], ends[item])
    return np.array(delays, dtype=np.int64), np.array(ends)


def _links(source: np.ndarray, target: np.ndarray, delays: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """From the paths between junctions: the slot of each, where each junction's links start, and the links."""
    keys, link = np.unique(source * count + target, return_inverse=True)
    least, most = np.full(len(keys), delays.max(initial=0)), np.zeros(len(keys), dtype=np.int64)
    np.minimum.at(least, link, delays)
    np.maximum.at(most, link, delays)
    bounds = np.append(0, np.cumsum(most + 1 - least))
    links = np.column_stack([keys % count, least, bounds[:-1], bounds[1:]])
    return bounds[link] + delays - least[link], np.searchsorted(keys // count, np.arange(count + 1)), links


@vectorised
def renew(
    tree: Junctions,
    weights: np.ndarray,
    beliefs: np.ndarray,
    listed: int,
    least: float,
    arrivals: np.ndarray,
    left: np.ndarray,
) -> None:
    """Each belief goes on under its own weight for each row, for so many `listed` steps and until `least` is left.

    `left` gets the steps that were taken, the mass that is still under way, and that which never arrives.
    """
    count, reach = len(tree.starts) - 1, tree.delays.max() + 1
    kernels = np.empty(tree.links[-1, 3] if len(tree.links) else 0)
    products, pending = np.empty(len(tree.rows)), np.empty((count, reach + _BLOCK))
    for unit in range(len(beliefs)):
        _sum_paths(tree, weights[unit], products, kernels)
        pending[:] = 0
        for state in range(beliefs.shape[1]):
            if beliefs[unit, state] > 0:
                _send(tree, weights[unit], tree.states[state], beliefs[unit, state], products, pending)
        done, never, mass = 0, 0.0, 1.0
        while done < arrivals.shape[1] and mass >= (least if done >= listed else 1e-300):
            steps = min(_BLOCK, arrivals.shape[1] - done)
            for step in range(steps):
                _hand_on(tree, kernels, step, pending)
                arrivals[unit, done + step] = pending[count - 2, step]
            never += pending[count - 1].sum()
            pending[count - 1] = 0
            mass = _shift(pending, steps)
            done += steps
        left[unit, 0], left[unit, 1], left[unit, 2] = done, mass, never


@inlined
def _sum_paths(tree: Junctions, weights: np.ndarray, products: np.ndarray, kernels: np.ndarray) -> None:
    for slot in range(len(kernels)):
        kernels[slot] = 0
    for item in range(len(products)):
        parent = tree.parents[item]
        products[item] = 1.0 if parent == _NONE else products[parent] * tree.values[item] * weights[tree.rows[item]]
        if products[item] < 1e-300:  # Arithmetic below this is very slow.
            products[item] = 0.0
        if tree.slots[item] != _NONE:
            kernels[tree.slots[item]] += products[item]


@inlined
def _send(
    tree: Junctions, weights: np.ndarray, top: int, mass: float, products: np.ndarray, pending: np.ndarray
) -> None:
    """From an item to the next junctions."""
    if tree.junctions[top] != _NONE:
        pending[tree.junctions[top], 0] += mass
        return
    products[top] = mass
    for item in range(top + 1, tree.ends[top]):
        products[item] = products[tree.parents[item]] * tree.values[item] * weights[tree.rows[item]]
        if tree.junctions[item] != _NONE:
            pending[tree.junctions[item], tree.delays[item] - tree.delays[top]] += products[item]


@inlined
def _hand_on(tree: Junctions, kernels: np.ndarray, step: int, pending: np.ndarray) -> None:
    for junction in range(len(tree.starts) - 1):
        mass = pending[junction, step]
        for link in range(tree.starts[junction], tree.starts[junction + 1] if mass > 1e-300 else 0):
            shares = kernels[tree.links[link, 2] : tree.links[link, 3]]
            later = pending[tree.links[link, 0], step + tree.links[link, 1] :]
            for delay in range(np.uint64(len(shares))):
                later[delay] += mass * shares[delay]


@inlined
def _shift(pending: np.ndarray, steps: int) -> float:
    """Move on by so many steps, and give the mass that is still under way."""
    mass, kept = 0.0, pending.shape[1] - steps
    for junction in range(len(pending)):
        for step in range(pending.shape[1]):
            pending[junction, step] = pending[junction, step + steps] if step < kept else 0.0
            mass += pending[junction, step]
    return mass
