"""Moves each frame's title to where the fewest arcs pass, since Graphviz routes them through titles."""

import numpy as np
import pygraphviz

from dbn_engine.drawing.diagram import WHITE, Frame
from dbn_engine.drawing.geometry import Area, add_text, clusters, points_on_arcs, text_widths
from dbn_engine.drawing.source import frame_title

_INSET, _DROP = 9, 13


def add_titles(graph: pygraphviz.AGraph, frames: dict[str, Frame]) -> None:
    """A title is drawn over the arcs that remain, on its frame's colour."""
    points, labels = points_on_arcs(graph), {name: frame_title(frame) for name, frame in frames.items()}
    widths = dict(zip(labels, text_widths(labels.values()), strict=True))
    for cluster in list(clusters(graph)):
        area, half, name = Area.of(cluster), widths[cluster.name] / 2, cluster.name
        y, first = area.top - _DROP, area.left + _INSET + half
        places = np.arange(first, max(area.right - _INSET - half, first) + 1, 6)
        near = points[abs(points[:, 1] - y) < 9, 0]
        crossings = (abs(near - places[:, None]) < half + 3).sum(axis=1)
        cluster.graph_attr["label"] = ""
        add_text(graph, f"title-{name}", labels[name], places[crossings.argmin()], y, frames[name].fill or WHITE)
