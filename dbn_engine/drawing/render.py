"""Lays a diagram out and writes it, with the Graphviz that pygraphviz carries."""

from math import sqrt
from pathlib import Path
from threading import Lock
from typing import NamedTuple

import pygraphviz

from dbn_engine.drawing.diagram import Diagram, Frame
from dbn_engine.drawing.fonts import load_fonts
from dbn_engine.drawing.geometry import RING, Area, size_of
from dbn_engine.drawing.grid import arrange
from dbn_engine.drawing.legend import add_key
from dbn_engine.drawing.source import dot_source
from dbn_engine.drawing.svg import Drawing, finished
from dbn_engine.drawing.titles import add_titles
from dbn_engine.errors import FileError
from dbn_engine.files.storage import FilePath, write_whole

FORMATS = ("svg", "png", "pdf", "dot")
PAGE = 1150
"""The widest layout, in points, whose letters are still 11 pixels high on a page of 1,000."""
_DPI, _MOST_PIXELS, _LONGEST_SIDE = 144, 4e7, 30_000
_GRAPHVIZ = Lock()
"""It keeps global state."""


class _Layout(NamedTuple):
    source: str
    frames: dict[str, Frame]
    graph: pygraphviz.AGraph

    @property
    def size(self) -> tuple[float, float]:
        left, bottom, right, top = Area.of(self.graph)
        return right - left + 20, top - bottom + 20


def render(diagram: Diagram, path: FilePath | None) -> Drawing:
    kind = "svg" if path is None else Path(path).suffix.lower().lstrip(".")
    if kind not in FORMATS:
        raise FileError(f"{path}: a drawing's name must end in one of .{', .'.join(FORMATS)}")
    with _GRAPHVIZ:
        load_fonts()
        layout = _fitted(diagram)
        add_titles(layout.graph, layout.frames)
        add_key(layout.graph, diagram)
        drawing = finished(_output(layout, "svg"), diagram)
        content = drawing if kind == "svg" else layout.source if kind == "dot" else _output(layout, kind)
    if path is not None:
        write_whole({path: content})
    return drawing


def _fitted(diagram: Diagram) -> _Layout:
    """In the first direction that fits the page, or else the narrowest."""
    layouts = []
    for direction in diagram.directions:
        source, frames = dot_source(diagram, direction)
        layouts.append(_Layout(source, frames, pygraphviz.AGraph(string=source)))
        layouts[-1].graph.layout(prog="dot" if diagram.gaps is None else "osage")
        if diagram.gaps is not None:
            arrange(layouts[-1].graph, diagram, frames)
        _take_off_rings(layouts[-1].graph)
        if layouts[-1].size[0] <= PAGE or diagram.gaps is not None:
            break
    return min(layouts, key=lambda layout: layout.size[0])


def _take_off_rings(graph: pygraphviz.AGraph) -> None:
    """A size that Graphviz reports includes a second outline, which it would add again when it draws."""
    for node in graph.nodes():
        if node.attr["peripheries"] == "2":
            node.attr["width"], node.attr["height"] = (str((side - RING) / 72) for side in size_of(node))


def _output(layout: _Layout, kind: str) -> bytes:
    graph = pygraphviz.AGraph(string=layout.graph.string())
    if kind == "png":
        width, height = layout.size
        most = min(sqrt(_MOST_PIXELS / width / height), _LONGEST_SIDE / max(width, height))
        graph.graph_attr["dpi"] = str(min(_DPI, 72 * most))
    return graph.draw(format=kind, prog="nop2")
