"""The 2-slice picture of a network."""

import html
import re
import textwrap
from itertools import cycle
from pathlib import Path

import graphviz
import pygraphviz

from dbn_engine.errors import FileError
from dbn_engine.files.storage import FilePath, write_whole
from dbn_engine.network import DBN, Utility
from dbn_engine.rows import Node
from dbn_engine.variables import Continuous

FORMATS = ("svg", "png", "pdf", "dot")
_FILLS = ("#cfe6f5", "#fbe3b8", "#c9ebdd", "#f0d5e5", "#f7f2b8", "#f5d0b8")
_INK, _FAINT, _TEMPORAL = "#333b44", "#8a939c", "#0072b2"
_FONT = "Helvetica"


def draw(network: DBN, path: FilePath | None, laws: bool) -> str:
    source = _Picture(network, laws).source()
    svg = _render(source, "svg")
    if path is not None:
        kind = Path(path).suffix.lower().lstrip(".")
        if kind not in FORMATS:
            raise FileError(f"{path}: a drawing's name must end in one of .{', .'.join(FORMATS)}")
        write_whole({path: svg if kind == "svg" else source if kind == "dot" else _render(source, kind)})
    return svg.decode()


def _render(source: str, kind: str) -> bytes:
    graph = pygraphviz.AGraph(string=source)
    if kind == "png":
        graph.graph_attr["dpi"] = "144"
    return graph.draw(format=kind, prog="dot")


def _literal(*lines: str) -> str:
    """Text that Graphviz shows as it is: it would read backslashes, entities and <...> as markup."""
    escaped = (line.replace("\\", "\\\\").replace("&", "&amp;") for line in lines)
    return graphviz.nohtml("\\n".join(escaped))


class _Picture:
    """The whole current slice, beside those variables of the previous one that it depends on."""

    def __init__(self, network: DBN, laws: bool) -> None:
        self.laws = laws
        self.nodes = network.nodes
        self.numbers = {name: number for number, name in enumerate(self.nodes)}
        modules = dict.fromkeys(node.module for node in self.nodes.values())
        self.fills = dict(zip(modules, cycle(_FILLS), strict=False))
        self.graph = graphviz.Digraph(
            "network",
            graph_attr={
                "rankdir": "LR",
                "fontname": _FONT,
                "nodesep": "0.25",
                "ranksep": "0.4",
                "pad": "0.15",
            },
            node_attr={"fontname": _FONT, "fontsize": "12", "color": _INK, "margin": "0.12,0.06"},
            edge_attr={"color": _INK, "arrowsize": "0.7"},
        )
        self.graph.attr(tooltip=_literal(network.name), fontcolor=_INK)

    def source(self) -> str:
        arcs = [
            (parent, name)
            for name, node in self.nodes.items()
            for parent in (node.law.references if node.law is not None else ())
        ]
        carried = [name for name in self.nodes if any(parent == Node(name, 1) for parent, _ in arcs)]
        if carried:
            self._add_slice("previous step", [Node(name, 1) for name in carried])
        self._add_slice("this step" if carried else "", [Node(name) for name in self.nodes])
        for parent, name in arcs:
            style = {"color": _TEMPORAL, "style": "dashed"} if parent.lag else {}
            tooltip = _literal(f"{parent} \N{RIGHTWARDS ARROW} {name}")
            self.graph.edge(self._id(parent), self._id(Node(name)), tooltip=tooltip, **style)
        self._add_legend()
        return self.graph.source

    def _id(self, node: Node) -> str:
        return f"{'previous' if node.lag else 'node'}{self.numbers[node.name]}"

    def _add_slice(self, title: str, nodes: list[Node]) -> None:
        with self.graph.subgraph(name=f"cluster_{nodes[0].lag}") as cluster:
            cluster.attr(label=title, tooltip=title, style="rounded" if title else "invis", color=_FAINT)
            for node in nodes:
                cluster.node(self._id(node), **self._look(node))

    def _look(self, place: Node) -> dict[str, str]:
        node = self.nodes[place.name]
        law = "" if node.law is None or place.lag else str(node.law)
        shape = "hexagon" if isinstance(node, Utility) else "ellipse" if isinstance(node, Continuous) else "box"
        return {
            "label": _literal(node.name, *(_lines(law) if self.laws else ())),
            "tooltip": _literal(law or str(place)),
            "shape": shape,
            "style": "filled,rounded" if shape == "box" else "filled",
            "fillcolor": self.fills[node.module],
            "color": _FAINT if place.lag else _INK,
        }

    def _add_legend(self) -> None:
        cells = [f'<td bgcolor="{fill}">{_html(module)}</td>' for module, fill in self.fills.items() if module]
        if cells:
            table = f'<table border="0" cellspacing="6" cellpadding="5"><tr>{"".join(cells)}</tr></table>'
            self.graph.attr(label=f"<{table}>", labelloc="b", fontsize="12")


def _html(text: str) -> str:
    return html.escape(text).replace("\\", "\\\\")


def _lines(law: str) -> list[str]:
    clauses = re.split(r"(?=\.(?:when|then|otherwise)\()", law)
    return [line for clause in clauses for line in textwrap.wrap(clause, 44, break_long_words=False)]
