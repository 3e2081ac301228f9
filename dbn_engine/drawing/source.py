"""A diagram as DOT."""

from collections.abc import Sequence

import graphviz

from dbn_engine.drawing.diagram import FAINT, FONT, INK, LINES, SHAPES, SOFT, WHITE, Arc, Box, Diagram, Frame
from dbn_engine.drawing.text import short, styled

_GRAPH = {"fontname": FONT, "nodesep": "0.2", "ranksep": "0.34", "pad": "0.12", "newrank": "true", "bgcolor": WHITE}
_GRAPH |= {"outputorder": "edgesfirst"}
_NODE = {"fontname": FONT, "fontsize": "13", "shape": "box", "style": "filled,rounded", "color": SOFT}
_NODE |= {"margin": "0.11,0.05", "height": "0.36", "width": "0.5"}
_EDGE = {"fontname": FONT, "fontsize": "12", "arrowsize": "0.65", "penwidth": "0.9"}


def dot_source(diagram: Diagram, direction: str) -> tuple[str, dict[str, Frame]]:
    """Also the frame that each cluster stands for."""
    flow = {"rankdir": "TB", "nodesep": "0.08"} if direction == "narrow" else {"rankdir": direction}
    attributes, frames = _GRAPH | flow | diagram.attributes, dict[str, Frame]()
    graph = graphviz.Digraph("drawing", graph_attr=attributes, node_attr=_NODE, edge_attr=_EDGE)
    _add_boxes(graph, diagram.boxes, 0, frames)
    for number, arc in enumerate(diagram.arcs):
        ends = (arc.head, arc.tail) if arc.runs_back else (arc.tail, arc.head)
        graph.edge(*ends, id=f"arc{number}", **_arc_attributes(arc))
    for pair in diagram.stacked if direction == "narrow" else ():
        graph.edge(*pair, style="invis")
    return graph.source, frames


def frame_title(frame: Frame) -> str:
    return styled(short(frame.title, 48), 13, INK, bold=True)


def _add_boxes(graph: graphviz.Digraph, boxes: Sequence[Box], depth: int, frames: dict[str, Frame]) -> None:
    framed: dict[Frame, list[Box]] = {}
    for box in boxes:
        if len(box.frames) > depth:
            framed.setdefault(box.frames[depth], []).append(box)
        else:
            graph.node(box.id, **_box_attributes(box))
    for frame, inside in framed.items():
        frames[name := f"cluster{len(frames)}"] = frame
        with graph.subgraph(name=name) as cluster:
            cluster.attr(label=f"<{frame_title(frame)}>", labeljust="l", style="filled,rounded", margin="10")
            cluster.attr(color=FAINT, fillcolor=frame.fill or WHITE)
            _add_boxes(cluster, inside, depth + 1, frames)


def _box_attributes(box: Box) -> dict[str, str]:
    own = {"id": box.id, "label": f"<{box.label}>", "fillcolor": box.fill}
    return own | SHAPES[box.shape].attributes | ({"color": FAINT} if box.is_faint else {})


def _arc_attributes(arc: Arc) -> dict[str, str]:
    label = {"label": f"<{styled(f' {arc.label} ', 12)}>"} if arc.label else {}
    return LINES[arc.line].attributes | label | ({"dir": "back"} if arc.runs_back else {}) | arc.attributes
