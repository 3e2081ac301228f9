"""Rectangles and curves of a graph that is laid out. Lengths are in points, and y points up."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pygraphviz

from dbn_engine.drawing.diagram import FONT

ARROW, RING = 7, 8


class Area(NamedTuple):
    left: float
    bottom: float
    right: float
    top: float

    @staticmethod
    def of(graph: pygraphviz.AGraph) -> Area:
        return Area(*map(float, graph.graph_attr["bb"].split(",")))

    @staticmethod
    def around(areas: Iterable[Area]) -> Area:
        lefts, bottoms, rights, tops = zip(*areas, strict=True)
        return Area(min(lefts), min(bottoms), max(rights), max(tops))

    @property
    def x(self) -> float:
        return (self.left + self.right) / 2

    @property
    def y(self) -> float:
        return (self.bottom + self.top) / 2

    def __str__(self) -> str:
        return ",".join(f"{side:.2f}" for side in self)


def size_of(node: pygraphviz.Node) -> tuple[float, float]:
    return 72 * float(node.attr["width"]), 72 * float(node.attr["height"])


def text_widths(labels: Iterable[str]) -> list[float]:
    nodes = "".join(f"{number} [shape=plain label=<{label}>]" for number, label in enumerate(labels))
    graph = pygraphviz.AGraph(string=f'digraph {{ node [fontname="{FONT}"] {nodes} }}')
    graph.layout(prog="dot")
    return [size_of(node)[0] for node in graph.nodes()]


def add_text(graph: pygraphviz.AGraph, name: str, label: str, x: float, y: float, fill: str = "") -> None:
    style = {"style": "filled", "fillcolor": fill} if fill else {"style": "solid"}
    graph.add_node(name, id=name, pos=f"{x},{y}", label=f"<{label}>", shape="plain", **style)


def clusters(graph: pygraphviz.AGraph) -> Iterator[pygraphviz.AGraph]:
    for cluster in graph.subgraphs():
        yield cluster
        yield from clusters(cluster)


def arrow(points: Any, runs_back: bool = False, is_mutual: bool = False) -> str:
    """An edge's `pos`, from the four points of a Bezier curve that ends at the arrow's tip."""
    curve, tips = np.array(points, dtype=float), []
    for end, beside, mark in [(3, 2, "es"[runs_back]), (0, 1, "se"[runs_back])][: 1 + is_mutual]:
        tips.append(f"{mark},{curve[end, 0]:.2f},{curve[end, 1]:.2f}")
        curve[end] += ARROW * (curve[beside] - curve[end]) / np.hypot(*(curve[beside] - curve[end]))
    return " ".join(sorted(tips, reverse=True) + [f"{x:.2f},{y:.2f}" for x, y in curve[:: -1 if runs_back else 1]])


def points_on_arcs(graph: pygraphviz.AGraph) -> np.ndarray:
    along = np.linspace(0, 1, 40)[:, None]
    weights = np.array([1, 3, 3, 1]) * along ** np.arange(4) * (1 - along) ** np.arange(3, -1, -1)
    found = [np.empty((0, 2))]
    for edge in graph.edges():
        words = (edge.attr["pos"] or "").replace(";", " ").split()
        controls = np.array([word.split(",") for word in words if word[0] not in "se"], dtype=float)
        found += [weights @ controls[first : first + 4] for first in range(0, len(controls) - 3, 3)]
    return np.concatenate(found)
