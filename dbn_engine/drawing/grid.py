"""Lays out a diagram whose boxes each have a cell. Steps and components then line up, which dot cannot promise."""

from collections import defaultdict

import numpy as np
import pygraphviz

from dbn_engine.drawing.diagram import Diagram, Frame
from dbn_engine.drawing.geometry import Area, arrow, clusters, size_of, text_widths
from dbn_engine.drawing.source import frame_title

_MARGIN, _TITLE, _APART = 12, 28, 6


def arrange(graph: pygraphviz.AGraph, diagram: Diagram, frames: dict[str, Frame]) -> None:
    """The graph has been through a quick layout, which gave each box its size."""
    areas = _place_boxes(graph, diagram)
    pairs, edges = {(arc.tail, arc.head) for arc in diagram.arcs}, {edge.attr["id"]: edge for edge in graph.edges()}
    framed = {box.id: box.frames[0] for box in diagram.boxes}
    cells = {box.id: box.cell for box in diagram.boxes}
    curves, inside = {}, defaultdict(list)
    for name, frame in framed.items():
        inside[frame].append(areas[name])
    for number, arc in enumerate(diagram.arcs):
        if not arc.joins_frames:
            rows, columns = np.subtract(cells[arc.head], cells[arc.tail])
            curves[number] = _curve(areas[arc.tail], areas[arc.head], rows, columns, (arc.head, arc.tail) in pairs)
            if framed[arc.tail] == framed[arc.head]:
                inside[framed[arc.tail]].append(_reach(curves[number]))
    outlines = _outlines(inside)
    for number, arc in enumerate(diagram.arcs):
        if arc.joins_frames:
            curves[number] = _between(outlines[framed[arc.tail]], outlines[framed[arc.head]])
        edges[f"arc{number}"].attr["pos"] = arrow(curves[number], arc.runs_back, arc.attributes.get("dir") == "both")
    for cluster in clusters(graph):
        cluster.graph_attr["bb"] = str(outlines[frames[cluster.name]])
    graph.graph_attr["bb"] = str(Area.around([*outlines.values(), *map(_reach, curves.values())]))


def _place_boxes(graph: pygraphviz.AGraph, diagram: Diagram) -> dict[str, Area]:
    """The boxes of a column are made equally wide, and as wide as their frame's title."""
    sizes = {box.id: size_of(graph.get_node(box.id)) for box in diagram.boxes}
    heights, widths = (np.zeros(1 + max(box.cell[axis] for box in diagram.boxes)) for axis in (0, 1))
    for box in diagram.boxes:
        (row, column), (width, height) = box.cell, sizes[box.id]
        heights[row], widths[column] = max(heights[row], height), max(widths[column], width)
    titled = {box.frames[0]: box.cell[1] for box in diagram.boxes}
    for (frame, column), width in zip(titled.items(), text_widths(map(frame_title, titled)), strict=True):
        if all(box.cell[1] == column for box in diagram.boxes if box.frames[0] == frame):
            widths[column] = max(widths[column], width - 4)
    across, down = diagram.gaps or (0, 0)
    rights, bottoms, areas = (widths + across).cumsum(), -(heights + down).cumsum(), {}
    for box in diagram.boxes:
        (row, column), height = box.cell, sizes[box.id][1]
        y = bottoms[row] + heights[row] / 2
        area = areas[box.id] = Area(rights[column] - widths[column], y - height / 2, rights[column], y + height / 2)
        size = {"width": str(widths[column] / 72), "height": str(height / 72)}
        graph.get_node(box.id).attr.update(pos=f"{area.x},{area.y}", fixedsize="shape", **size)
    return areas


def _outlines(inside: dict[Frame, list[Area]]) -> dict[Frame, Area]:
    """Frames that stand side by side are made equally high, and those in a stack equally wide."""
    tight = {frame: Area.around(areas) for frame, areas in inside.items()}
    whole, outlines = Area.around(tight.values()), {}
    for frame, own in tight.items():
        stack = [other for other in tight.values() if other.left < own.right and own.left < other.right]
        left, _, right, _ = Area.around(stack)
        bottom, top = (own.bottom, own.top) if len(stack) > 1 else (whole.bottom, whole.top)
        outlines[frame] = Area(left - _MARGIN, bottom - _MARGIN + 4, right + _MARGIN, top + _TITLE)
    return outlines


def _curve(tail: Area, head: Area, rows: int, columns: int, has_reverse: bool) -> np.ndarray:
    """An arc that skips a cell bows round it."""
    if not columns and rows == 1:
        return np.linspace((tail.x, tail.bottom), (head.x, head.top), 4)
    if not columns:
        x, shift = tail.right + 4 + 11 * abs(rows), _APART * np.sign(rows)
        start, end = tail.y - shift, head.y + shift
        return np.array([(tail.right - 1, start), (x, start - 2 * shift), (x, end + 2 * shift), (head.right - 1, end)])
    if not rows and abs(columns) > 1:
        y, shift = min(tail.bottom, head.bottom) - 12 - 5 * abs(columns), 14 * np.sign(columns)
        start, end = tail.x + shift, head.x - shift
        return np.array([(start, tail.bottom), (start + 2 * shift, y), (end - 2 * shift, y), (end, head.bottom)])
    start, end = (tail.right, head.left) if columns > 0 else (tail.left, head.right)
    lift = _APART * np.sign(columns) * has_reverse
    return np.linspace((start, tail.y + lift), (end, head.y + lift + _APART * np.sign(rows)), 4)


def _between(tail: Area, head: Area) -> np.ndarray:
    """Frames in a stack are joined at their left; others straight across, at the level of the smaller."""
    if tail.left == head.left:
        span = tail.y - head.y
        shift, x = np.sign(span) * max(30 - abs(span) / 16, 0), tail.left - 22 - abs(span) / 6
        start, end = tail.y - shift, head.y + shift
        return np.array([(tail.left, start), (x, start - span / 12), (x, end + span / 12), (head.left, end)])
    y = min(tail, head, key=lambda area: area.top - area.bottom).y - _MARGIN
    if tail.left < head.left:
        return np.linspace((tail.right, y + _APART), (head.left, y + _APART), 4)
    return np.linspace((tail.left, y - _APART), (head.right, y - _APART), 4)


def _reach(curve: np.ndarray) -> Area:
    points = np.array([curve[0], np.array([1, 3, 3, 1]) @ curve / 8, curve[3]])
    return Area(*points.min(axis=0), *points.max(axis=0))
