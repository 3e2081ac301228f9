"""The legend, placed under a graph that is already laid out."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pygraphviz

from dbn_engine.drawing.diagram import LINES, SHAPES, SOFT, WHITE, Diagram
from dbn_engine.drawing.geometry import RING, Area, add_text, arrow, text_widths
from dbn_engine.drawing.text import short, styled, wrapped

_ROW, _SAMPLE, _LETTER, _NARROWEST = 24, 32, 6, 420


class _Entry(NamedTuple):
    text: str
    box: dict[str, str] | None = None
    line: dict[str, str] | None = None


def add_key(graph: pygraphviz.AGraph, diagram: Diagram) -> None:
    """Shapes, lines and colours each begin a row, unless they all fit in what is left of the last."""
    area = Area.of(graph)
    room, x, y, right = max(area.right - area.left, _NARROWEST), np.inf, area.bottom, area.right
    for kind, entries in enumerate(_entries(diagram, room)):
        labels = [styled(entry.text, 12, SOFT) for entry in entries]
        sample = _SAMPLE + 6 if entries[0].box or entries[0].line else 0
        widths = [sample + width + 18 for width in text_widths(labels)]
        for place, (entry, label, width) in enumerate(zip(entries, labels, widths, strict=True)):
            if x + (width if place else sum(widths)) - 18 > area.left + room or not sample:
                x, y = area.left, y - (_ROW if sample else _ROW - 4)
            name = f"legend{kind}-{place}"
            add_text(graph, f"{name}-text", label, x + (width - 18 + sample) / 2, y)
            _add_sample(graph, name, entry, x, y)
            right, x = max(right, x + width - 18), x + width
    graph.graph_attr["bb"] = str(area._replace(bottom=y - _ROW / 2 * (y < area.bottom), right=right))


def _entries(diagram: Diagram, room: float) -> Iterator[list[_Entry]]:
    shapes, lines = {box.shape for box in diagram.boxes}, {arc.line for arc in diagram.arcs}
    shapes, lines = (set() if shapes == {"variable"} else shapes), (set() if lines == {"now"} else lines)
    boxes = [SHAPES[name] for name in SHAPES if name in shapes]
    arcs = [LINES[name] for name in LINES if name in lines]
    kinds = (
        [_Entry(look.legend, box=look.attributes | {"fillcolor": WHITE}) for look in boxes if look.legend],
        [_Entry(look.legend, line=look.attributes) for look in arcs if look.legend],
        [_Entry(short(text, 48), box={"fillcolor": fill, "color": fill}) for text, fill in diagram.colours.items()],
        [_Entry(line) for note in diagram.notes for line in wrapped(note, int(room / _LETTER))],
    )
    return filter(None, kinds)


def _add_sample(graph: pygraphviz.AGraph, name: str, entry: _Entry, x: float, y: float) -> None:
    if entry.box:
        ring = RING * ("peripheries" in entry.box)
        size = {"width": str((_SAMPLE - ring) / 72), "height": str((18 - ring) / 72), "fixedsize": "true"}
        graph.add_node(name, id=name, pos=f"{x + _SAMPLE / 2},{y}", label="", **entry.box, **size)
    if entry.line:
        graph.add_node(name, pos=f"{x},{y}", label="", style="invis", width="0.01", height="0.01")
        path = arrow(np.linspace((x, y), (x + _SAMPLE, y), 4))
        graph.add_edge(name, f"{name}-text", id=name, pos=path, **entry.line)
