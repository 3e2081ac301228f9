"""The legend, placed under a graph that is already laid out."""

from collections.abc import Iterator
from typing import NamedTuple

import pygraphviz

from dbn_engine.drawing.diagram import LINES, SHAPES, SOFT, WHITE, Diagram
from dbn_engine.drawing.text import short, styled, wrapped

_ROW, _SAMPLE, _LETTER, _NARROWEST = 24, 32, 6.3, 440
"""In points. A letter's width is a generous mean."""


class _Entry(NamedTuple):
    text: str
    box: dict[str, str] | None = None
    line: dict[str, str] | None = None


def add_legend(graph: pygraphviz.AGraph, diagram: Diagram) -> None:
    left, bottom, right, top = map(float, graph.graph_attr["bb"].split(","))
    room, x, y = max(right - left, _NARROWEST), left, bottom - _ROW
    entries = list(_entries(diagram, room))
    for number, entry in enumerate(entries):
        sample = _SAMPLE + 6 if entry.box or entry.line else 0
        width = sample + _LETTER * len(entry.text)
        if x > left and (x + width > left + room or not sample):
            x, y = left, y - (_ROW if sample else _ROW - 6)
        _add_sample(graph, f"legend{number}", entry, x, y)
        label = f'<table border="0" cellspacing="0" cellpadding="0"><tr><td align="text" width="{width - sample:.0f}">'
        label += f'{styled(entry.text, 12, SOFT)}<br align="left"/></td></tr></table>'
        _add_node(
            graph, f"legend{number}-text", x + (width + sample) / 2, y, label=f"<{label}>", shape="plain", style=""
        )
        right, x = max(right, x + width), x + width + 14
    graph.graph_attr["bb"] = f"{left},{y - _ROW / 2 if entries else bottom},{right},{top}"


def _entries(diagram: Diagram, room: float) -> Iterator[_Entry]:
    shapes, lines = {box.shape for box in diagram.boxes}, {arc.line for arc in diagram.arcs}
    for name, look in SHAPES.items():
        if name in shapes and look.legend and shapes != {"variable"}:
            yield _Entry(look.legend, box=look.attributes | {"fillcolor": WHITE})
    for name, look in LINES.items():
        if name in lines and look.legend and lines != {"now"}:
            yield _Entry(look.legend, line=look.attributes)
    for text, fill in diagram.colours.items():
        yield _Entry(short(text, 48), box={"style": "filled", "fillcolor": fill, "color": fill})
    for note in diagram.notes:
        yield from map(_Entry, wrapped(note, int(room / _LETTER)))


def _add_node(graph: pygraphviz.AGraph, name: str, x: float, y: float, **attributes: str) -> None:
    graph.add_node(name, id=name, pos=f"{x},{y}", **attributes)


def _add_sample(graph: pygraphviz.AGraph, name: str, entry: _Entry, x: float, y: float) -> None:
    if entry.box:
        ring = 8 * ("peripheries" in entry.box)
        size = {"width": str((_SAMPLE - ring) / 72), "height": str((18 - ring) / 72), "fixedsize": "true"}
        _add_node(graph, name, x + _SAMPLE / 2, y, label="", **entry.box, **size)
    if entry.line:
        _add_node(graph, name, x, y, label="", style="invis", width="0.01", height="0.01")
        path = " ".join(f"{x + (_SAMPLE - 7) * part / 3},{y}" for part in range(4))
        graph.add_edge(name, f"{name}-text", id=f"{name}-line", pos=f"e,{x + _SAMPLE},{y} {path}", **entry.line)
