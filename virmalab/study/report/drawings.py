"""The drawings in a study's report, and what a click on each node tells."""

import re
from collections.abc import Iterator
from contextlib import suppress
from textwrap import shorten
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from dbn_engine import DBN, Table, TooLargeError
from dbn_engine.internal import Discrete
from virmalab.study.modules.assembly import study_network
from virmalab.study.modules.plant import members_of
from virmalab.study.parts import independent_parts
from virmalab.study.ranking import Ranking

_MOST_MEMBERS, _MOST_OPENED = 20, 3
_MOST_LABELS, _MOST_CELLS, _LONGEST_CPD = 12, 120, 1500
_SVG = 'xmlns="http://www.w3.org/2000/svg"'


class NetworkSection(NamedTuple):
    drawings: list[tuple[str, str]]
    nodes: dict[str, dict[str, Any]]
    """By the id of a shape."""


def network_section(results: Ranking) -> NetworkSection:
    section = NetworkSection([], {})
    for caption, network, options in _views(results):
        with suppress(TooLargeError):
            root = ElementTree.fromstring(network.draw(**options).replace(_SVG, "", 1))
            for shape in root.iterfind(".//*[@id]"):
                about = _about(network, shape)
                shape.set("id", f"drawing{len(section.drawings)}-{shape.get('id')}")
                if about:
                    section.nodes[shape.attrib["id"]] = about
            section.drawings.append((caption, ElementTree.tostring(root, encoding="unicode")))
    return section


def _views(results: Ranking) -> Iterator[tuple[str, DBN, dict[str, Any]]]:
    """A large system is shown by its largest independent part."""
    study, setting = results.study, results.settings[0]
    everyone = members_of(study)
    members = everyone if len(everyone) <= _MOST_MEMBERS else max(independent_parts(study, setting), key=len)
    network = study_network(study, setting, members)
    if len(everyone) == 1:
        yield "", network, {"view": "compact"}
        return
    yield "The whole system" if members is everyone else "One independent part", network, {"view": "modules"}
    firsts = {member.kind: member.name for member in reversed(members)}
    for kind in [kind for kind in study.component if kind in firsts][:_MOST_OPENED]:
        yield f"Inside {firsts[kind]}", network, {"view": "compact", "component": firsts[kind]}


def _about(network: DBN, shape: ElementTree.Element) -> dict[str, Any] | None:
    names = list(network.nodes)
    if (held := shape.get("data-nodes")) is not None:
        own = dict.fromkeys(network.description(names[int(place)]) for place in held.split())
        title = ": ".join(filter(None, [shape.get("data-component"), shape.get("data-module")]))
        facts = dict.fromkeys((one.title or "", one.meaning or "") for one in own)
        return {"title": title, "meaning": "This box holds:", "facts": list(facts)}
    if found := re.match(r"node(\d+)", shape.get("id", "")):
        name = names[int(found[1])]
        said = network.description(name)
        return {"title": said.title or name, "meaning": said.meaning or "", "facts": list(_facts(network, name))}
    return None


def _facts(network: DBN, name: str) -> Iterator[tuple[str, str]]:
    node = network.nodes[name]
    if isinstance(node, Discrete):
        labels = list(map(str, node.labels))
        yield "Its values", ", ".join(labels if len(labels) <= _MOST_LABELS else [*labels[:3], "...", labels[-1]])
    cpd = shorten(str(node.law), _LONGEST_CPD, placeholder=" ...")
    yield f"Its distribution, as {name}", re.sub(r"(?=\.(?:when|otherwise)\()", "\n", cpd)
    if node.law is not None and isinstance(node, Discrete):
        for table in dict.fromkeys(part for part in node.law.walk() if isinstance(part, Table)):
            if table.parts and (text := _in_full(table, node)) is not None:
                yield f"The chances in {table}", text


def _in_full(table: Table, node: Any) -> str | None:
    """A CPT as text, if it is small."""
    axes = [parent.variable.discrete_labels(table).values for parent in table.references.values()]
    if np.prod([len(axis) for axis in (*axes, node.labels)], dtype=float) > _MOST_CELLS:
        return None
    rows = pd.MultiIndex.from_product(axes)
    cpt = pd.DataFrame(table.to_array().reshape(len(rows), -1), rows, node.labels)
    return cpt.to_string(float_format="{:.3g}".format)
