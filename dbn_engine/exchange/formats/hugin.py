"""Hugin's NET language."""

import re
from collections.abc import Iterator
from itertools import islice, pairwise

import numpy as np

from dbn_engine.errors import ModelError, located
from dbn_engine.exchange.formats.numbers import read_numbers, write_numbers
from dbn_engine.exchange.formats.scanner import Scanner
from dbn_engine.exchange.formats.spelling import NOTE, Spelling
from dbn_engine.exchange.plain import Plain, refuse
from dbn_engine.exchange.slices import rolled, unrolled
from dbn_engine.files.limits import MOST_STATES, check_limit
from dbn_engine.rows import Node

_OTHER_KINDS = ("continuous", "decision", "utility", "function", "instance", "temporal")
_KEYWORDS = ("net", "class", "node", "discrete", "potential", *_OTHER_KINDS)
_STRING = r'[^"\\]+'
_WORD = r'[^\s;=|(){}"%]++'
_QUOTED = r'"(?:[^"\\\n]++|\\.)*+"|"[^"\n]*+"'
"""A backslash escapes a quote, unless that would leave the string open."""
SPELLING = Spelling(f"(?!(?:{'|'.join(_KEYWORDS)}|data|states|label)$)[A-Za-z_][A-Za-z0-9_]*", _STRING, _STRING)
_TEXT_KEYS = {"title": "label", "meaning": "HR_Desc", "note": NOTE}
Attributes = dict[str, str]


def read(text: str) -> Plain:
    reader = _Reader(text)
    with located(reader.scanner.line):
        reader.read_blocks()
    refuse(reader.strangers, "only a Bayesian network of discrete chance nodes is read")
    with located(reader.scanner.line):
        for position in reader.potentials:
            reader.read_potential(position)
    reader.plain.check_complete()
    return rolled(reader.plain)


class _Reader:
    def __init__(self, text: str) -> None:
        self.scanner = Scanner(text, r"%[^\n]*+", _WORD, string=_QUOTED)
        self.plain = Plain("network")
        self.strangers: dict[str, list[str]] = {}
        self.potentials: list[int] = []

    def read_blocks(self) -> None:
        scanner, end = self.scanner, ""
        if scanner.accept("class"):
            self.plain.name, end = scanner.name(), "}"
            scanner.expect("{")
        while (keyword := scanner.take()) != end:
            scanner.count_statement()
            if keyword in _KEYWORDS:
                self._block(keyword)
            elif end and scanner.accept("="):
                scanner.until(";")
            else:
                scanner.fail(keyword, "'net', 'node' or 'potential'")
        if scanner.take():
            raise ModelError("only a file with one class is read; in Hugin, save it as a flat network")

    def _block(self, keyword: str) -> None:
        scanner = self.scanner
        kind = scanner.expect("node", "decision", "function") if keyword == "discrete" else keyword
        if kind == "net":
            self.plain.name = _text(self._attributes().get("name", "")) or self.plain.name
        elif kind == "node":
            self._node(scanner.name())
        elif kind == "potential":
            self.potentials.append(scanner.position)
            scanner.until("}")
        else:
            scanner.accept("discrete")
            scanner.accept("node")
            self.strangers.setdefault(kind, []).append(scanner.name())
            scanner.until("}")

    def _attributes(self) -> Attributes:
        scanner, found = self.scanner, {}
        scanner.expect("{")
        while not scanner.accept("}"):
            scanner.count_statement()
            if (key := scanner.name()) in found:
                raise ModelError(f"the attribute {key!r} is given twice")
            scanner.expect("=")
            found[key] = scanner.until(";").strip()
        return found

    def _node(self, name: str) -> None:
        start, given = self.scanner.start, self._attributes()
        self.scanner.start = start
        texts = {key: _text(given.get(attribute, "")) for key, attribute in _TEXT_KEYS.items()}
        self.plain.add(name, _states(name, given), **{key: text for key, text in texts.items() if text != name})

    def read_potential(self, position: int) -> None:
        scanner = self.scanner
        scanner.position = position
        scanner.expect("(")
        start, name = scanner.start, scanner.name()
        if scanner.peek() != ")":
            scanner.expect("|")
        parents = [Node(parent) for parent in scanner.names(")")]
        shape, given = self.plain.reserve(name, parents), self._attributes()
        scanner.start = start
        if _unbracketed(given.get("model_data", "")).strip():
            raise ModelError(f"cannot carry over {name!r}, whose table is made from expressions (model_data)")
        table = read_numbers(_unbracketed(given.get("data", "")), shape, name)
        self.plain.define(name, parents, table, weights=True)


def _text(value: str) -> str:
    return value[1:-1].replace('\\"', '"') if value.startswith('"') else value


def _unbracketed(value: str) -> str:
    return value.replace("(", " ").replace(")", " ")


def _states(name: str, given: Attributes) -> list[str]:
    listing = given.get("states", "")
    state = rf'(?>{_QUOTED}|"[^"]*+"|{_WORD})'  # aGrUM leaves out the quotes.
    if not re.fullmatch(rf"\(\s*+(?:{state}\s*+)++\)", listing):
        raise ModelError(f'node {name!r} needs its states, written like states = ("low" "high");')
    states = [_text(found[0]) for found in islice(re.finditer(state, listing), MOST_STATES + 1)]
    check_limit(len(states), MOST_STATES, "states")
    if any(states):
        return states
    # Nodes of numbers, intervals and truth values need not name their states.
    values = _unbracketed(given.get("state_values", "")).split(None, len(states) + 1)
    options = {"interval": [" - ".join(ends) for ends in pairwise(values)], "boolean": ["false", "true"]}
    named = options.get(given.get("subtype", ""), values)
    return named if len(named) == len(states) else states


def write(plain: Plain) -> str:
    return "\n".join(_lines(unrolled(plain))) + "\n"


def _lines(plain: Plain) -> Iterator[str]:
    places = plain.positions()
    top = max(down for _, down in places.values()) + 60  # Hugin's heights count upwards.
    yield f'net\n{{\n    node_size = (100 40);\n    name = "{plain.name}";\n}}'
    for name, labels in plain.labels.items():
        states = " ".join(f'"{label}"' for label in labels)
        yield f"\nnode {name}\n{{\n    states = ({states});"
        yield f"    position = ({places[name][0]} {top - places[name][1]});"
        yield from (f'    {_TEXT_KEYS[key]} = "{text}";' for key, text in plain.texts[name].items())
        yield "}"
    for name, cpd in plain.cpds.items():
        parents = "".join(f" {parent.name}" for parent in cpd.parents)
        yield f"\npotential ({name}{' |' * bool(parents)}{parents})\n{{\n    data = {_nested(cpd.table)};\n}}"


def _nested(table: np.ndarray) -> str:
    return "(" + (write_numbers(table) if table.ndim == 1 else "\n        ".join(map(_nested, table))) + ")"
