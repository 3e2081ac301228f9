"""The views that show every node: compact, two slices, and unrolled."""

from __future__ import annotations

from collections.abc import Sequence

import networkx as nx

from dbn_engine.drawing.diagram import Arc, Diagram, Frame, tint
from dbn_engine.drawing.scene import Link, Scene

_SLICE = "#f7f8fa"


def compact(scene: Scene) -> Diagram:
    """Each node once. An arc from the step before is marked."""
    links, diagram = scene.inner_links(), Diagram(scene.network.name)
    diagram.boxes = [scene.box(name, scene.frames(name), law=scene.nodes[name].law) for name in scene.shown]
    order = _flow(scene, links)
    diagram.arcs = [
        Arc(scene.id(parent), scene.id(child), line, runs_back=order[parent] > order[child])
        for parent, child, line in links
    ]
    for arc in diagram.arcs:
        arc.attributes["weight"] = "3" if arc.line == "now" else "1"
    return diagram


def _flow(scene: Scene, links: Sequence[Link]) -> dict[str, int]:
    """An order of the nodes in which parents come first, and otherwise that of their declaration."""
    graph = nx.DiGraph([(parent, child) for parent, child, line in links if line == "now"])
    graph.add_nodes_from(scene.shown)
    return {name: place for place, name in enumerate(nx.lexicographical_topological_sort(graph, scene.numbers.get))}


def slices(scene: Scene) -> Diagram:
    """This step in full, beside the variables of the step before that it depends on."""
    links, diagram = scene.inner_links(), Diagram(scene.network.name, directions=("LR", "TB"))
    carried = {parent for parent, _, line in links if line == "next"}
    if not carried:
        return compact(scene)
    for name in (name for name in scene.shown if name in carried):
        box = scene.box(name, (Frame(-1, "Previous step"),), "previous", -1)
        box.is_faint, box.fill = True, tint(box.fill, 0.55)
        diagram.boxes.append(box)
    now = (Frame(0, "This step", _SLICE),)
    diagram.boxes += [scene.box(name, now, law=scene.nodes[name].law) for name in scene.shown]
    diagram.arcs = [
        Arc(scene.id(parent, "previous" * (line == "next")), scene.id(child), line) for parent, child, line in links
    ]
    diagram.colours = scene.colours(scene.shown)
    return diagram


def unrolled(scene: Scene, steps: int) -> Diagram:
    """The first steps; or, where beliefs are shown from a later step, those."""
    diagram, shown = Diagram(scene.network.name, colours=scene.colours(scene.shown)), set(scene.shown)
    for step in range(steps):
        for name in scene.shown:
            node = scene.nodes[name]
            law = node.law if step else node.initial
            diagram.boxes.append(scene.box(name, (Frame(step, f"Step {step}", _SLICE),), _suffix(step), step, law))
            diagram.arcs += [
                Arc(scene.id(one.name, _suffix(step - one.lag)), diagram.boxes[-1].id, "next" if one.lag else "now")
                for one in (() if law is None else law.references)
                if one.name in shown
            ]
    return diagram


def _suffix(step: int) -> str:
    return f"step{step}" if step else ""
