"""What a drawing holds, before it is laid out, and how each kind of thing looks."""

from dataclasses import dataclass, field
from typing import NamedTuple

INK, SOFT, FAINT, WHITE, BLUE = "#22282f", "#59636e", "#aab2ba", "#ffffff", "#0072b2"
FONT = "Helvetica,Arial,Liberation Sans,DejaVu Sans,sans-serif"
GREEN = "#d0efe3"
FILLS = ("#a9d6f2", "#fbdfa6", GREEN, "#e9c6da", "#fbf8c9", "#eaa877", "#8fc9b8", "#d4d4d4")
"""Tints of the colours of Okabe and Ito. Neighbours differ in lightness too, for print in grey."""
PLAIN, PANEL = "#e6edf3", "#f7f8fa"


class Look(NamedTuple):
    legend: str
    attributes: dict[str, str]


_ELLIPSE = {"shape": "ellipse", "margin": "0.02,0.02"}
SHAPES = {
    "variable": Look("Variable", {}),
    "hidden": Look("Hidden", {}),
    "observed": Look("Observed or known", {"peripheries": "2"}),
    "continuous": Look("Continuous", _ELLIPSE),
    "continuous hidden": Look("Hidden, continuous", _ELLIPSE),
    "continuous observed": Look("Observed, continuous", _ELLIPSE | {"peripheries": "2"}),
    "input": Look("Input, a given number", {"shape": "cds", "style": "filled", "margin": "0.16,0.14"}),
    "decision": Look("Decision", {"style": "filled", "penwidth": "2.4", "color": INK}),
    "utility": Look("Cost or indicator", {"shape": "hexagon", "style": "filled", "margin": "0,0.01"}),
    "module": Look("", {"margin": "0.16,0.06"}),
    "state": Look("", {"margin": "0.12,0.08"}),
    "failure": Look("", {"style": "filled", "penwidth": "2.4", "color": INK, "margin": "0.12,0.08"}),
}
LINES = {
    "now": Look("Influence within a step", {"color": "#6f7a85"}),
    "next": Look("Influence on the next step", {"color": BLUE, "style": "dashed", "penwidth": "1.1"}),
    "first": Look("Influence at the first step only", {"color": SOFT, "style": "dotted"}),
    "move": Look("", {"color": SOFT, "penwidth": "1.2"}),
    "switch": Look("Change of mode", {"color": BLUE, "style": "dashed"}),
}


class Frame(NamedTuple):
    """A titled cluster. Frames with equal keys, inside the same frames, are one."""

    key: object
    title: str
    fill: str = ""


@dataclass
class Box:
    """`label` is markup from `text`, and `data` becomes the data- attributes of its SVG group."""

    id: str
    label: str
    shape: str
    fill: str
    frames: tuple[Frame, ...] = ()
    tooltip: str = ""
    role: str = "node"
    is_faint: bool = False
    cell: tuple[int, int] = (0, 0)
    data: dict[str, str] = field(default_factory=dict)


@dataclass
class Arc:
    """One that `runs_back` against the flow of the page is laid out as its reverse, so that it upsets no order."""

    tail: str
    head: str
    line: str
    label: str = ""
    runs_back: bool = False
    joins_frames: bool = False
    attributes: dict[str, str] = field(default_factory=dict)


@dataclass
class Diagram:
    """`directions` are tried in turn until one fits the page. `colours` and `notes` go to the legend.

    With `gaps`, across and down, each box stands in its `cell` of a grid. Of each `stacked` pair the first is higher in
    the direction "narrow", which is top to bottom with little room between the arcs.
    """

    title: str
    boxes: list[Box] = field(default_factory=list)
    arcs: list[Arc] = field(default_factory=list)
    colours: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    gaps: tuple[float, float] | None = None
    stacked: list[tuple[str, str]] = field(default_factory=list)
    directions: tuple[str, ...] = ("TB", "LR")
    attributes: dict[str, str] = field(default_factory=dict)


def tint(colour: str, strength: float = 0.25) -> str:
    return "#" + "".join(f"{round(255 - (255 - part) * strength):02x}" for part in bytes.fromhex(colour[1:]))
