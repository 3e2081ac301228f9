"""GeNIe's XDSL, with its temporal plate.

A temporal table is over the node's ordinary parents, then those in the previous slice.
"""

import re
import warnings
from math import prod
from xml.etree.ElementTree import Element

import networkx as nx
import numpy as np

from dbn_engine.errors import ModelError, suggest
from dbn_engine.exchange.formats.numbers import read_numbers, write_numbers
from dbn_engine.exchange.formats.spelling import NOTE, Spelling
from dbn_engine.exchange.formats.xml_tree import add, at, document, field, parse, text_of
from dbn_engine.exchange.plain import Conditional, Plain, refuse
from dbn_engine.exchange.slices import rolled, with_parents, with_same_arcs
from dbn_engine.files.limits import MOST_PARENTS
from dbn_engine.rows import Node

_IDENTIFIER = "[A-Za-z][A-Za-z0-9_]*"
SPELLING = Spelling(name=_IDENTIFIER, state=_IDENTIFIER, text=".+")
_TABLES = ("cpt", "deterministic")
_SLICES_SHOWN = "10"
_LATEST_AGRUM = [3, 3, 1]


def read(text: str) -> Plain:
    root = parse(text, "smile", "XDSL")
    nodes, temporal = root.findall("nodes/*"), root.findall("dynamic/*")
    _refuse_strangers(nodes, temporal)
    plain, is_reversed = Plain(root.get("id") or "network"), _is_by_agrum(root)
    shown = {node.get("id"): node for node in root.iterfind("extensions/genie//node")}
    for node in nodes:
        with at(node):
            _declare(plain, node, shown.get(node.get("id"), Element("node")))
    for node in nodes:
        with at(node):
            parents = _parents(node, lag=0)
            parents = parents[::-1] if is_reversed else parents
            plain.define(_id(node), parents, _table(plain, node, parents))
    plate = {_id(node) for node in nodes if node.get("dynamic") == "plate"}
    for node in temporal:
        with at(node):
            _read_temporal(plain, node, plate)
    for name in [name for name in plain.labels if plate and name not in plate]:
        _hold_constant(plain, name, plate)
    return rolled(plain) if is_reversed and not plate else plain


def _is_by_agrum(root: Element) -> bool:
    """In aGrUM's tables the first parent varies fastest, and in everyone else's the last."""
    genie = root.find("extensions/genie")
    if genie is None or not (signed := re.match(r"(?:py)?aGrUM\s*+([\d.]{0,20})", genie.get("app", ""), re.IGNORECASE)):
        return False
    if [int(part) for part in signed[1].split(".") if part] > _LATEST_AGRUM:
        warnings.warn(
            f"its tables are read with the first parent varying fastest, as aGrUM wrote them up to 3.3.1; for "
            f"{signed[1]} that is not known, so compare with the same network saved as .bif",
            stacklevel=2,
        )
    return True


def _refuse_strangers(nodes: list[Element], temporal: list[Element]) -> None:
    kinds: dict[str, list[str]] = {}
    for node in nodes + temporal:
        if node.tag not in _TABLES:
            kinds.setdefault(node.tag, []).append(node.get("id", ""))
        elif (place := node.get("dynamic", "plate")) not in ("plate", "contemporal"):
            kinds.setdefault(place, []).append(node.get("id", ""))
    if kinds.keys() & {"decision", "utility", "mau"}:
        refuse(kinds, "an influence diagram is no Bayesian network")
    refuse(kinds, "only chance nodes with tables are read, inside the temporal plate or constant over time")
    far = [node.get("id", "") for node in temporal if node.get("order") != "1"]
    refuse({"the arcs of an order other than 1 into": far}, "pass the older value on through a node that copies it")


def _id(element: Element) -> str:
    if not (name := element.get("id", "").strip()):
        raise ModelError(f"<{element.tag}> has no id")
    return name


def _declare(plain: Plain, node: Element, shown: Element) -> None:
    name, title = _id(node), field(shown, "name", "")
    note = next((text_of(one) for one in node.findall("property") if one.get("id") == NOTE), None)
    states = list(map(_id, node.findall("state")))
    plain.add(name, states, title=None if title == name else title, meaning=field(shown, "comment", ""), note=note)


def _parents(node: Element, lag: int) -> list[Node]:
    return [Node(name, lag) for name in field(node, "parents", "").split(None, MOST_PARENTS)]


def _table(plain: Plain, node: Element, parents: list[Node]) -> np.ndarray:
    name = _id(node)
    shape = plain.reserve(name, parents)
    if node.tag == "cpt":
        return read_numbers(field(node, "probabilities"), shape, name)
    codes = {label: code for code, label in enumerate(plain.labels[name])}
    results = field(node, "resultingstates").split(None, prod(shape[:-1]))
    if len(results) != prod(shape[:-1]):
        raise ModelError(f"variable {name!r} needs {prod(shape[:-1]):,} resulting states")
    if unknown := [result[:100] for result in results if result not in codes]:
        raise ModelError(f"{unknown[0]!r} is not a state of {name!r}; {suggest(unknown[0], codes)}")
    return (np.array([codes[result] for result in results])[:, None] == np.arange(shape[-1])).reshape(shape) * 1.0


def _read_temporal(plain: Plain, node: Element, plate: set[str]) -> None:
    name, earlier = _id(node), _parents(node, lag=1)
    if outside := [one for one in (name, *(parent.name for parent in earlier)) if one not in plate]:
        raise ModelError(f"{outside[0]!r} has a temporal arc, but is no node of the temporal plate")
    if name in plain.initials:
        raise ModelError(f"variable {name!r} is given two temporal tables")
    plain.initials[name] = plain.cpds.pop(name)
    parents = [*plain.initials[name].parents, *earlier]
    plain.define(name, parents, _table(plain, node, parents))


def _hold_constant(plain: Plain, name: str, plate: set[str]) -> None:
    """A node outside the plate is drawn once, and keeps its value."""
    if inside := [parent.name for parent in plain.cpds[name].parents if parent.name in plate]:
        raise ModelError(f"{name!r} is outside the temporal plate, but its parent {inside[0]!r} is inside")
    plain.initials[name] = plain.cpds.pop(name)
    plain.define(name, [Node(name, 1)], np.eye(plain.reserve(name, [Node(name, 1)])[0]))


def write(plain: Plain) -> str:
    plain, root = with_same_arcs(plain), Element("smile", version="1.0", id=plain.name, numsamples="10000")
    rank = {name: place for place, name in enumerate(plain.labels)}
    order = list(nx.lexicographical_topological_sort(plain.graph(), rank.get))  # GeNIe needs parents first.
    plate, nodes = _plate(plain, order), add(root, "nodes")
    for name in order:
        node = add(nodes, "cpt", id=name, **({"dynamic": "plate"} if name in plate else {}))
        for label in plain.labels[name]:
            add(node, "state", id=str(label))
        _write_table(node, plain.first(name), lag=0)
        if note := plain.texts[name].get("note"):
            add(node, "property", note, id=NOTE)
    if plate:
        dynamic = add(root, "dynamic", numslices=_SLICES_SHOWN)
        for name in (name for name in order if name in plate and name in plain.initials):
            _write_table(add(dynamic, "cpt", id=name, order="1"), _temporal_cpd(plain, name), lag=1)
    _write_looks(add(add(root, "extensions"), "genie", version="1.0", app="dbn-engine", name=plain.name), plain, plate)
    return document(root)


def _plate(plain: Plain, order: list[str]) -> set[str]:
    """Every variable of a dynamic network, but for those that keep their first value."""
    if not plain.initials:
        return set()
    plate = {one.name for name, cpd in plain.cpds.items() for one in cpd.parents if one.lag and one.name != name}
    for name in order:
        cpd = plain.cpds[name]
        keeps = cpd.parents[-1:] == (Node(name, 1),) and (cpd.table.diagonal(axis1=-2, axis2=-1) == 1).all()
        keeps = keeps and np.count_nonzero(cpd.table) == len(cpd.rows)
        if not keeps or any(parent.name in plate for parent in cpd.parents):
            plate.add(name)
    return plate or set(order)


def _temporal_cpd(plain: Plain, name: str) -> Conditional:
    """Later steps can have a table of their own only through a temporal arc, even one that it ignores."""
    cpd = plain.cpds[name]
    return cpd if cpd.looks_back else with_parents(plain, name, cpd, [*cpd.parents, Node(name, 1)])


def _write_table(node: Element, cpd: Conditional, lag: int) -> None:
    if parents := [parent.name for parent in cpd.parents if parent.lag == lag]:
        add(node, "parents", " ".join(parents))
    add(node, "probabilities", write_numbers(cpd.table))


def _write_looks(genie: Element, plain: Plain, plate: set[str]) -> None:
    places = plain.positions()
    right, bottom = (max(ends) for ends in zip(*places.values(), strict=True))
    if plate:
        add(genie, "plate", f"20 20 {right + 400} {bottom + 100}", leftwidth="120", rightwidth="120")
    for name, (left, top) in places.items():
        if plate:
            left, top = left + 120, top if name in plate else top + bottom + 100
        node = add(genie, "node", id=name)
        add(node, "name", plain.texts[name].get("title", name))
        add(node, "interior", color="e5f6f7")
        add(node, "outline", color="000080")
        add(node, "font", color="000000", name="Arial", size="8")
        add(node, "position", f"{left} {top} {left + 100} {top + 50}")
        if meaning := plain.texts[name].get("meaning"):
            add(node, "comment", meaning)
