"""The nodes that a drawing shows, their colours and their frames."""

import re
from collections.abc import Iterable, Iterator
from itertools import cycle

from dbn_engine.drawing.bars import Bars
from dbn_engine.drawing.diagram import FILLS, GREEN, INK, PANEL, PLAIN, SOFT, WHITE, Box, Frame, tint
from dbn_engine.drawing.text import ELLIPSIS, capital, rows, short, table, wrapped
from dbn_engine.errors import ModelError, suggest
from dbn_engine.network import DBN, Utility
from dbn_engine.variables import Continuous, Input

Link = tuple[str, str, str]
"""A parent, its child, and the kind of line between them."""
_CPD_LINES = 8


class Scene:
    """`shown` is the whole network, or one component or module of it."""

    def __init__(
        self, network: DBN, bars: Bars, laws: bool, groups: object, component: str | None, module: str | None
    ) -> None:
        self.network, self.nodes, self.bars, self.laws = network, network.nodes, bars, laws
        self.utilities = network.utilities
        self.numbers = {name: number for number, name in enumerate(self.nodes)}
        self.components = {name: network.description(name).component for name in self.nodes}
        self.modules = {name: node.module for name, node in self.nodes.items()}
        self.fills = _fills(network)
        self.groups = self._memberships(groups)
        self.group_fills = dict(zip(sorted(set(self.groups.values())), cycle(FILLS), strict=False))
        own, chosen = _having("component", component, self.components), _having("module", module, self.modules)
        self.shown = [name for name in self.nodes if name in own and name in chosen]
        if not self.shown:
            raise ModelError(f"{network.name!r} has no nodes to draw" + f" in {module!r}" * (module is not None))
        self.component = component
        self.is_divided = len({self.components[name] for name in self.shown}) > 1

    def _memberships(self, groups: object) -> dict[str, tuple[int, ...]]:
        found: dict[str, tuple[int, ...]] = {}
        for number, group in enumerate(_listed(() if groups is None else groups), 1):
            for name in dict.fromkeys(map(str, _listed(group))):
                if name not in self.nodes:
                    raise ModelError(f"groups: there is no variable {name!r}; {suggest(name, self.nodes)}")
                found[name] = (*found.get(name, ()), number)
        return found

    def links(self, child: str) -> Iterator[Link]:
        node = self.nodes[child]
        later, first = (() if cpd is None else cpd.references for cpd in (node.law, node.initial))
        yield from ((parent.name, child, "next" if parent.lag else "now") for parent in later)
        yield from ((parent.name, child, "first") for parent in first if parent not in later)

    def inner_links(self) -> list[Link]:
        shown = set(self.shown)
        return [link for name in self.shown for link in self.links(name) if link[0] in shown]

    def title(self, name: str) -> str:
        """Without its component, which a frame gives."""
        return self.network.description(name).title or name

    def fill(self, name: str) -> str:
        if self.groups:
            return self.group_fills.get(self.groups.get(name, ()), WHITE)
        return self.fills.get(self.modules[name] or "", PLAIN)

    def colours(self, names: Iterable[str]) -> dict[str, str]:
        """For the legend of a view that has no frames to say what its colours mean."""
        if self.groups:
            return {_group_title(self.groups[name]): self.fill(name) for name in names if name in self.groups}
        return {capital(module): self.fill(name) for name in names if (module := self.modules[name])}

    def frames(self, name: str) -> tuple[Frame, ...]:
        component, module, frames = self.components[name], self.modules[name], []
        if component is not None and self.is_divided:
            frames.append(Frame("component", f"Component {component}"))
        if module is not None:
            frames.append(Frame("module", capital(module), PANEL if self.groups else tint(self.fills[module])))
        if name in self.groups:
            frames.append(Frame("group", _group_title(self.groups[name]), tint(self.fill(name))))
        return tuple(frames)

    def id(self, name: str, suffix: str = "") -> str:
        return f"node{self.numbers[name]}{suffix and f'-{suffix}'}"

    def box(self, name: str, frames: tuple[Frame, ...], suffix: str = "", later: int = 0, cpd: object = None) -> Box:
        """A node, `later` steps after the one whose beliefs are shown."""
        title, component = self.title(name), self.components[name]
        label = rows(wrapped(title, 14 if name in self.utilities else 16), 13, INK)
        if component is not None and self.is_divided and all(frame.key != "component" for frame in frames):
            label = rows([short(component, 20)], 11, SOFT) + label
        if self.laws and cpd is not None:
            label += rows(_cpd_lines(str(cpd)), 11, "#3a434d", align="left")
        said = (title if component is None else f"{component}: {title}", self.network.description(name).meaning, cpd)
        tooltip = "\n".join(short(part, 400) for part in said if part is not None)
        label = table(label + self.bars.markup(name, later))
        return Box(self.id(name, suffix), label, self._shape(name), self.fill(name), frames, tooltip)

    def _shape(self, name: str) -> str:
        node, role = self.nodes[name], self.network.description(name).role
        if isinstance(node, Utility):
            return "utility"
        if isinstance(node, Input) and role != "decision":
            return "input"
        if isinstance(node, Continuous) and role != "decision":
            return f"continuous {role}" if role else "continuous"
        return role or "variable"


def _fills(network: DBN) -> dict[str, str]:
    """The first module with utilities is always green, so that the drawings of a study's policies agree."""
    scoring = next((utility.module for utility in network.utilities.values() if utility.module), None)
    others = cycle(fill for fill in FILLS if fill != GREEN)
    modules = filter(None, dict.fromkeys(node.module for node in network.nodes.values()))
    return {module: GREEN if module == scoring else next(others) for module in modules}


def _listed(value: object) -> Iterable[object]:
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise ModelError("groups must be a list of lists of variables")
    return value


def _having(kind: str, wanted: str | None, values: dict[str, str | None]) -> set[str]:
    if wanted is not None and wanted not in values.values():
        known = dict.fromkeys(filter(None, values.values()))
        raise ModelError(f"there is no {kind} {wanted!r}; {suggest(wanted, known)}")
    return {name for name, value in values.items() if wanted in (None, value)}


def _group_title(numbers: tuple[int, ...]) -> str:
    *others, last = numbers
    return f"Groups {', '.join(map(str, others))} and {last}" if others else f"Group {last}"


def _cpd_lines(cpd: str) -> list[str]:
    clauses = re.split(r"(?=\.(?:when|then|otherwise)\()", cpd[:2000])
    lines = [line for clause in clauses for line in wrapped(clause, 38, _CPD_LINES)]
    return lines if len(lines) <= _CPD_LINES else [*lines[: _CPD_LINES - 1], ELLIPSIS]
