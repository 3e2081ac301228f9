"""The overview: one box for each module, or for each module of each component."""

from __future__ import annotations

from dbn_engine.drawing.diagram import INK, PLAIN, SOFT, Arc, Box, Diagram, Frame
from dbn_engine.drawing.scene import Scene
from dbn_engine.drawing.text import capital, rows, short, table, wrapped
from dbn_engine.errors import ModelError

Key = tuple[str | None, str | None]
"""A component and a module."""
_MOST_COMPONENTS = 8


def overview(scene: Scene) -> Diagram:
    members = _members(scene)
    if list(members) == [(None, None)]:
        raise ModelError(
            f'{scene.network.name!r} has no modules; declare variables with module=, or use view="compact"'
        )
    diagram = Diagram(scene.network.name, directions=("LR", "TB"), attributes={"ranksep": "0.55"})
    ids = {key: f"module{number}" for number, key in enumerate(members)}
    diagram.boxes = [_box(scene, ids[key], key, names) for key, names in members.items()]
    diagram.arcs = _arcs(scene, members, ids)
    return diagram


def _members(scene: Scene) -> dict[Key, list[str]]:
    components = list(filter(None, dict.fromkeys(scene.components[name] for name in scene.shown)))
    rest = components[_MOST_COMPONENTS - 1 :] if len(components) > _MOST_COMPONENTS else []
    merged: dict[str | None, str] = dict.fromkeys(rest, f"{len(rest):,} more components")
    members: dict[Key, list[str]] = {}
    for name in scene.shown:
        component = scene.components[name]
        members.setdefault((merged.get(component, component), scene.modules[name]), []).append(name)
    return members


def _box(scene: Scene, id: str, key: Key, names: list[str]) -> Box:
    component, module = key
    titles, most = list(dict.fromkeys(map(scene.title, names))), 4 if scene.is_divided else 12
    listed = titles if len(titles) <= most else titles[: most - 1]
    label = rows(wrapped(capital(module or "other nodes"), 28), 13, INK, bold=True, align="left")
    label += rows([short(title, 32) for title in listed], 12, INK, align="left")
    label += rows([f"and {len(titles) - len(listed)} more"] * (listed != titles), 12, SOFT, align="left")
    frames = (Frame("component", component, "#f7f8fa"),) if component is not None else ()
    data = {"component": component, "module": module, "nodes": " ".join(str(scene.numbers[name]) for name in names)}
    fill, tooltip = scene.fills.get(module or "", PLAIN), short("\n".join(titles), 2000)
    known = {key: value for key, value in data.items() if value is not None}
    return Box(id, table(label, 1), "module", fill, frames, tooltip, "module", data=known)


def _arcs(scene: Scene, members: dict[Key, list[str]], ids: dict[Key, str]) -> list[Arc]:
    keys = {name: key for key, names in members.items() for name in names}
    lines: dict[tuple[Key, Key], str] = {}
    for parent, child, line in scene.inner_links():
        if keys[parent] != keys[child] and lines.get((keys[parent], keys[child])) != "now":
            lines[keys[parent], keys[child]] = "next" if line == "next" else "now"
    stage = {module: place for place, module in enumerate([*scene.fills, None])}
    arcs = []
    for (tail, head), line in lines.items():
        arcs.append(Arc(ids[tail], ids[head], line, runs_back=stage[tail[1]] > stage[head[1]]))
        if tail[1] == head[1] and None not in (tail[0], head[0]):
            arcs[-1].attributes["constraint"] = "false"
    return arcs
