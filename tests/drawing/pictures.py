"""Reads a drawing back, as a browser would."""

import re
from itertools import combinations
from xml.etree import ElementTree

import numpy as np

SVG = "{http://www.w3.org/2000/svg}"


def groups(svg, kind):
    return [group for group in ElementTree.fromstring(svg).iter(f"{SVG}g") if group.get("class") == kind]


def words(group):
    return " ".join(" ".join(text.text or "" for text in group.iter(f"{SVG}text")).split())


def labels(svg, kind="node"):
    return {group.get("id"): words(group) for group in groups(svg, kind)}


def texts(svg, kind):
    return [text for group in groups(svg, kind) if (text := words(group))]


def arcs(svg):
    return {(arc.get("data-from"), arc.get("data-to"), arc.get("data-kind")) for arc in groups(svg, "edge")}


def width(svg):
    return float(ElementTree.fromstring(svg).get("viewBox").split()[2])


def points(element):
    if element.tag == f"{SVG}ellipse":
        x, y, across, up = (float(element.get(key)) for key in ("cx", "cy", "rx", "ry"))
        return np.array([[x - across, y - up], [x + across, y + up]])
    pairs = re.findall(r"(-?[\d.]+),(-?[\d.]+)", element.get("d") or element.get("points") or "")
    return np.array(pairs, dtype=float).reshape(-1, 2)


def outline(group):
    corners = np.concatenate([points(element) for element in group])
    return corners.min(axis=0), corners.max(axis=0)


def overlaps(svg):
    boxes = [box for kind in ("node", "module", "state", "frame-title") for box in groups(svg, kind)]
    pairs = combinations([(words(box), *outline(box)) for box in boxes], 2)
    return [(a[0], b[0]) for a, b in pairs if (np.minimum(a[2], b[2]) - np.maximum(a[1], b[1]) > 1).all()]


def astray(svg):
    """The arcs whose arrowhead does not touch the box that they are said to reach."""
    boxes = {box.get("id"): outline(box) for kind in ("node", "module", "state") for box in groups(svg, kind)}
    tips = [(arc, points(arc.find(f"{SVG}polygon")), *boxes[arc.get("data-to")]) for arc in groups(svg, "edge")]
    return [arc.attrib for arc, tip, low, high in tips if not ((tip > low - 4) & (tip < high + 4)).all(axis=1).any()]
