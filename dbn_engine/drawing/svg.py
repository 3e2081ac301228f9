"""Graphviz's SVG, made fit to stand alone or inside a page."""

from xml.etree import ElementTree

from dbn_engine.drawing.diagram import Diagram
from dbn_engine.drawing.text import printable

_SPACE = "http://www.w3.org/2000/svg"


class Drawing(str):
    """The text of an SVG picture. A notebook shows the picture."""

    def _repr_svg_(self) -> str:
        return str(self)

    def _repr_pretty_(self, printer: object, cycle: bool) -> None:
        printer.text("<drawing>")  # type: ignore[attr-defined]


def finished(svg: bytes, diagram: Diagram) -> Drawing:
    """Tooltips and data are added here, by an XML writer, since Graphviz would expand escapes in them."""
    root = ElementTree.fromstring(svg)
    for element in root.iter():
        element.tag = element.tag.removeprefix(f"{{{_SPACE}}}")
    groups = {group.get("id", ""): group for group in root.iter("g")}
    for name, group in groups.items():
        group[:] = [child for child in group if child.tag != "title"]
        if name.startswith(("legend", "title")):
            group.attrib = {"class": "legend" if name.startswith("legend") else "frame-title"}
    for box in diagram.boxes:
        groups[box.id].attrib |= {"class": box.role} | {f"data-{key}": printable(one) for key, one in box.data.items()}
        _add_title(groups[box.id], box.tooltip)
    for number, arc in enumerate(diagram.arcs):
        if (drawn := groups.get(f"arc{number}")) is not None:
            drawn.attrib |= {"data-from": arc.tail, "data-to": arc.head, "data-kind": arc.line}
    root.attrib |= {"xmlns": _SPACE, "aria-label": printable(diagram.title), "style": "max-width:100%;height:auto"}
    return Drawing(ElementTree.tostring(root, encoding="unicode") + "\n")


def _add_title(group: ElementTree.Element, text: str) -> None:
    if text:
        title = ElementTree.Element("title")
        title.text = printable(text)
        group.insert(0, title)
