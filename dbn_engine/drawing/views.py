"""The views that show every node: compact, two slices, and unrolled."""

from collections.abc import Iterator

import networkx as nx

from dbn_engine.drawing.diagram import PANEL, Arc, Diagram, Frame, tint
from dbn_engine.drawing.scene import Scene

_MANY_ARCS = 250
_HASTY = {"nslimit": "1", "mclimit": "0.2", "splines": "polyline"}
"""Past so many arcs no page is wide enough, and a careful layout can take minutes."""


def compact(scene: Scene) -> Diagram:
    """Each node once. An arc from the step before is marked."""
    diagram, order = Diagram(scene.network.name, directions=("TB", "narrow", "LR")), _flow(scene)
    diagram.boxes = [scene.box(name, scene.frames(name), cpd=scene.nodes[name].law) for name in scene.shown]
    for parent, child, line in scene.inner_links():
        weight = {"weight": "3" if line == "now" else "1"}
        runs_back = order[parent] > order[child]
        diagram.arcs.append(Arc(scene.id(parent), scene.id(child), line, runs_back=runs_back, attributes=weight))
    diagram.stacked = list(_stacked_utilities(scene))
    if len(diagram.arcs) > _MANY_ARCS:
        diagram.directions, diagram.attributes = ("LR",), _HASTY
    return diagram


def _flow(scene: Scene) -> dict[str, int]:
    """An order of the nodes in which parents come first, and otherwise that of their declaration."""
    graph = nx.DiGraph([(parent, child) for parent, child, line in scene.inner_links() if line == "now"])
    graph.add_nodes_from(scene.shown)
    return {name: place for place, name in enumerate(nx.lexicographical_topological_sort(graph, scene.numbers.get))}


def _stacked_utilities(scene: Scene) -> Iterator[tuple[str, str]]:
    """Many utilities side by side would make the page too wide. They stand two abreast, by their depth."""
    depths: dict[str, int] = {}
    for name in _flow(scene):
        above = [depths.get(parent, 0) for parent, _, line in scene.links(name) if line == "now"]
        depths[name] = 1 + max(above, default=0)
    framed: dict[object, list[str]] = {}
    for name in sorted(depths.keys() & scene.network.utilities.keys(), key=lambda name: (depths[name], name)):
        framed.setdefault(scene.frames(name), []).append(scene.id(name))
    return (pair for names in framed.values() for pair in zip(names, names[2:], strict=False))


def _in_steps(scene: Scene) -> Diagram:
    """A column for each step. The more nodes it has, the more room the arcs beside it need."""
    gaps = (56 + 9 * len(scene.shown), 24)
    return Diagram(scene.network.name, colours=scene.colours(scene.shown), directions=("LR",), gaps=gaps)


def slices(scene: Scene) -> Diagram:
    """This step in full, beside the variables of the step before that it depends on."""
    links, diagram, order = scene.inner_links(), _in_steps(scene), _flow(scene)
    carried = {parent for parent, _, line in links if line == "next"}
    if not carried:
        return compact(scene)
    for name, row in order.items():
        diagram.boxes.append(scene.box(name, (Frame(0, "This step", PANEL),), cpd=scene.nodes[name].law))
        diagram.boxes[-1].cell = (row, 1)
        if name in carried:
            box = scene.box(name, (Frame(-1, "Previous step"),), "previous", -1)
            box.is_faint, box.fill, box.cell = True, tint(box.fill, 0.55), (row, 0)
            diagram.boxes.append(box)
    for parent, child, line in links:
        diagram.arcs.append(Arc(scene.id(parent, "previous" * (line == "next")), scene.id(child), line))
    return diagram


def unrolled(scene: Scene, steps: int) -> Diagram:
    """So many steps, from the first or from the one whose beliefs are chosen."""
    diagram, order, (first, times) = _in_steps(scene), _flow(scene), scene.bars.span(steps)
    for step, time in enumerate(times):
        for name, row in order.items():
            cpd = scene.nodes[name].law if first + step else scene.nodes[name].initial
            box = scene.box(name, (Frame(step, time, PANEL),), _suffix(step), step, cpd)
            box.cell = (row, step)
            diagram.boxes.append(box)
            diagram.arcs += [
                Arc(scene.id(one.name, _suffix(step - one.lag)), box.id, "next" if one.lag else "now")
                for one in (() if cpd is None else cpd.references)
                if one.name in order and one.lag <= step
            ]
    return diagram


def _suffix(step: int) -> str:
    return f"step{step}" if step else ""
