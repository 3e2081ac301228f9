"""The overview: one box for each module, or for each module of each component."""

from dbn_engine.drawing.diagram import INK, PANEL, PLAIN, SOFT, Arc, Box, Diagram, Frame
from dbn_engine.drawing.scene import Scene
from dbn_engine.drawing.text import capital, rows, short, table, wrapped
from dbn_engine.errors import ModelError

ModuleName = tuple[object, str | None]
"""A component, or a count of them, and a module."""
_MOST_COMPONENTS = 8


def overview(scene: Scene) -> Diagram:
    members = _members(scene)
    if list(members) == [(None, None)]:
        raise ModelError(f"{scene.network.name!r} has no modules; give its variables a module, or use another view")
    diagram = Diagram(scene.network.name, directions=("LR", "TB"), attributes={"ranksep": "0.55", "nodesep": "0.35"})
    boxes = {key: _box(scene, f"module{number}", key, names) for number, (key, names) in enumerate(members.items())}
    diagram.boxes, diagram.arcs = list(boxes.values()), _arcs(scene, members, boxes)
    if scene.is_divided:
        diagram.gaps = (40, 66)
        _tabulate(scene, boxes)
    if any(arc.joins_frames for arc in diagram.arcs):
        diagram.notes.append("An arrow between two frames stands for all the influences of one on the other.")
    return diagram


def _members(scene: Scene) -> dict[ModuleName, list[str]]:
    """In each box the nodes that matter outside it come first, since only a few are listed."""
    components = list(filter(None, dict.fromkeys(scene.components[name] for name in scene.shown)))
    rest = components[_MOST_COMPONENTS - 1 :] if len(components) > _MOST_COMPONENTS else []
    merged: dict[str | None, object] = dict.fromkeys(rest, len(rest))
    members: dict[ModuleName, list[str]] = {}
    for name in scene.shown:
        component = scene.components[name]
        members.setdefault((merged.get(component, component), scene.modules[name]), []).append(name)
    places = {name: key for key, names in members.items() for name in names}
    outlets = {parent for parent, child, _ in scene.inner_links() if places[parent] != places[child]}
    foremost = outlets | scene.utilities.keys()
    return {key: sorted(names, key=lambda name: name not in foremost) for key, names in members.items()}


def _box(scene: Scene, id: str, key: ModuleName, names: list[str]) -> Box:
    component, module = key
    titles = list(dict.fromkeys(map(scene.title, names)))
    most, width = (4, 20) if scene.is_divided else (12, 28)
    listed = titles if len(titles) <= most else titles[: most - 1]
    label = rows(wrapped(capital(module or "other nodes"), width), 13, INK, bold=True)
    label += rows([short(title, 32) for title in listed], 12, INK)
    label += rows([f"and {len(titles) - len(listed)} more"] * (listed != titles), 12, SOFT)
    numbers = sorted(scene.numbers[name] for name in names)
    data = {"component": component, "module": module, "nodes": " ".join(map(str, numbers))}
    fill, tooltip = scene.fills.get(module or "", PLAIN), short("\n".join(titles), 2000)
    known = {key: value for key, value in data.items() if isinstance(value, str)}
    return Box(id, table(label, 1), "module", fill, (), tooltip, "module", data=known)


def _tabulate(scene: Scene, boxes: dict[ModuleName, Box]) -> None:
    """A row for each component and a column for each module; then a column for what they share."""
    components = [one for one in dict.fromkeys(component for component, _ in boxes) if one is not None]
    used = {module for component, module in boxes if component is not None}
    modules = [module for module in (*scene.fills, None) if module in used]
    shared = [module for module in (*scene.fills, None) if (None, module) in boxes]
    for (component, module), box in boxes.items():
        if component is None:
            box.cell = (max(len(components) - len(shared), 0) // 2 + shared.index(module), len(modules) + 1)
            box.frames = (Frame(None, "Whole system", PANEL),)
        else:
            box.cell = (components.index(component), modules.index(module))
            title = f"{component:,} more components" if isinstance(component, int) else f"Component {component}"
            box.frames = (Frame(component, title, PANEL),)


def _arcs(scene: Scene, members: dict[ModuleName, list[str]], boxes: dict[ModuleName, Box]) -> list[Arc]:
    """One for all those from a box to another; or between components, for all from a component to another."""
    keys = {name: key for key, names in members.items() for name in names}
    stage = {module: place for place, module in enumerate([*scene.fills, None])}
    arcs: dict[tuple[object, object], Arc] = {}
    for parent, child, line in scene.inner_links():
        if (tail := keys[parent]) != (head := keys[child]):
            is_outer, runs_back = tail[0] != head[0], stage[tail[1]] > stage[head[1]]
            new = Arc(boxes[tail].id, boxes[head].id, line, runs_back=runs_back and not is_outer, joins_frames=is_outer)
            kept = arcs.setdefault((tail[0], head[0]) if is_outer else (tail, head), new)
            kept.line = "now" if line == "now" else kept.line
    return _without_reverses(arcs)


def _without_reverses(arcs: dict[tuple[object, object], Arc]) -> list[Arc]:
    """Two components that influence each other get one arrow with two heads."""
    for source, target in list(arcs):
        arc, reverse = arcs.get((source, target)), arcs.get((target, source))
        if arc and reverse and arc.joins_frames and None not in (source, target):
            arc.attributes["dir"], arc.line = "both", "now" if reverse.line == "now" else arc.line
            arcs.pop((target, source))
    return list(arcs.values())
