"""The ways in which other tools lay out two slices."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import networkx as nx
import numpy as np

from dbn_engine.errors import ModelError
from dbn_engine.exchange.plain import Conditional, Plain
from dbn_engine.rows import Node

_ENDINGS = (("_0", "_t"), ("0", "t"))
Sliced = tuple[str, int]
"""A variable's name, and its slice: 0 or 1."""


def sliced_laws(plain: Plain) -> Iterator[tuple[Sliced, list[Sliced], np.ndarray]]:
    """Each node of the two slices, with its parents and its table."""
    for step in (0, 1):
        for name in plain.labels:
            law = plain.laws[name] if step else plain.first(name)
            yield (name, step), [(parent.name, step - parent.lag) for parent in law.parents], law.table


def unrolled(plain: Plain) -> Plain:
    """A network without time, in which x is x_0 and x_t."""
    if not plain.initials:
        if rolled(plain) is not plain:
            raise ModelError("its names all pair up like x_0 and x_t, so they would be read as slices; rename one")
        return plain
    flat, endings = Plain(plain.name), _ENDINGS[0]
    for (name, step), parents, table in sliced_laws(plain):
        flat.add(name + endings[step], plain.labels[name], **plain.texts[name])
        flat.laws[name + endings[step]] = Conditional(tuple(Node(one + endings[at]) for one, at in parents), table)
    return flat


def rolled(flat: Plain) -> Plain:
    """The dynamic network that the names describe, or else the network as it is."""
    for endings in _ENDINGS:
        stems = [name.removesuffix(endings[0]) for name in flat.labels if name.endswith(endings[0])]
        places = {stem + ending: (stem, step) for stem in stems for step, ending in enumerate(endings)}
        if all(stems) and places.keys() == flat.labels.keys():
            try:
                return join_slices(flat, places)
            except ModelError:
                break
    return flat


def join_slices(flat: Plain, places: dict[str, Sliced]) -> Plain:
    """Make one variable of each pair of nodes. A node with no law takes its twin's, if that does not look back."""
    plain = Plain(flat.name)
    for node, (name, step) in places.items():
        if plain.labels.setdefault(name, flat.labels[node]) != flat.labels[node]:
            raise ModelError(f"variable {name!r} has different states in the two slices")
        plain.texts.setdefault(name, {}).update(flat.texts[node])
        if node in flat.laws:
            parents = tuple(Node(places[one.name][0], step - places[one.name][1]) for one in flat.laws[node].parents)
            if any(parent.lag < 0 for parent in parents):
                raise ModelError(f"variable {name!r} has a parent in a later slice")
            (plain.laws if step else plain.initials)[name] = Conditional(parents, flat.laws[node].table)
    plain.laws = plain.initials | plain.laws
    plain.initials = {name: law for name, law in plain.initials.items() if not law.same_as(plain.laws[name])}
    return plain


def aligned(plain: Plain) -> Plain:
    """The same network with the same arcs in every slice, and each table's parents in the previous slice last."""
    if not nx.is_directed_acyclic_graph(graph := plain.graph()):
        cycle = " -> ".join(name for name, _ in nx.find_cycle(graph))
        raise ModelError(f"step 0 must share its arcs with later steps here, and together they form a cycle: {cycle}")
    result = replace(plain, laws=dict(plain.laws), initials={}, probability_count=0)
    for name, first in plain.initials.items():
        law = plain.laws[name]
        within = [parent for parent in dict.fromkeys(first.parents + law.parents) if not parent.lag]
        result.initials[name] = widened(result, name, first, within)
        result.laws[name] = widened(result, name, law, within + [parent for parent in law.parents if parent.lag])
    return result


def widened(plain: Plain, name: str, law: Conditional, parents: Sequence[Node]) -> Conditional:
    """The same law over these parents, some of which it ignores."""
    shape = plain.reserve(name, parents)
    order = [law.parents.index(parent) for parent in parents if parent in law.parents]
    ignored = [axis for axis, parent in enumerate(parents) if parent not in law.parents]
    table = np.expand_dims(law.table.transpose(*order, len(order)), ignored)
    return Conditional(tuple(parents), np.broadcast_to(table, shape))
