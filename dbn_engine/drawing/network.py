"""Chooses a network's view, and refuses what is too large to read."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

from dbn_engine.drawing.bars import Bars
from dbn_engine.drawing.diagram import Diagram
from dbn_engine.drawing.modules import overview
from dbn_engine.drawing.scene import Scene
from dbn_engine.drawing.views import compact, slices, unrolled
from dbn_engine.errors import ModelError, TooLargeError, check_choice
from dbn_engine.network import DBN

VIEWS = ("slices", "compact", "unrolled", "modules")
MOST_NODES, MOST_ARCS = 500, 1200
_FEW, _MANY, _MANY_IN_A_SYSTEM = 7, 36, 24


class Options(NamedTuple):
    """The arguments of `DBN.draw`."""

    view: str | None
    steps: int | None
    component: str | None
    module: str | None
    groups: object
    laws: bool
    beliefs: Mapping[Any, Any] | None
    step: object


def network_diagram(network: DBN, request: Options) -> Diagram:
    view, steps, component, module, groups, laws, beliefs, step = request
    view = "unrolled" if view is None and steps is not None else view
    bars = Bars(network, beliefs, step, 0 if view == "unrolled" else -1)
    scene = Scene(network, bars, laws, groups, component, module)
    has_details = bool(laws or bars.beliefs or scene.groups)
    view = _default(scene, has_details) if view is None else view
    check_choice("view", view, VIEWS)
    if steps is not None and (view != "unrolled" or not isinstance(steps, Integral) or steps < 1):
        raise ModelError("steps goes with the unrolled view, and is a whole number of at least 1")
    if step is not None and beliefs is None:
        raise ModelError("step chooses a row of the beliefs, and none are given")
    if view == "modules":
        if has_details:
            raise ModelError("the modules view shows no CPDs, beliefs or groups; choose another view")
        diagram = overview(scene)
        _check_size(scene, len(diagram.boxes), len(diagram.arcs))
        return diagram
    copies = steps or 3 if view == "unrolled" else 1
    _check_size(scene, len(scene.shown) * copies, len(scene.inner_links()) * copies)
    diagram = unrolled(scene, copies) if view == "unrolled" else {"slices": slices, "compact": compact}[view](scene)
    diagram.notes += _notes(scene, view)
    return diagram


def _default(scene: Scene, has_details: bool) -> str:
    has_parts = scene.is_divided or len({scene.modules[name] for name in scene.shown}) > 1
    if has_parts and not has_details and len(scene.shown) > (_MANY_IN_A_SYSTEM if scene.is_divided else _MANY):
        return "modules"
    return "slices" if len(scene.shown) <= _FEW and not scene.groups else "compact"


def _check_size(scene: Scene, nodes: int, arcs: int) -> None:
    if nodes > MOST_NODES or arcs > MOST_ARCS:
        raise TooLargeError(
            f"a drawing of {scene.network.name!r} would have {nodes:,} nodes and {arcs:,} arcs, and the limits are "
            f"{MOST_NODES:,} and {MOST_ARCS:,}; try the modules view, one component or module, or fewer steps"
        )


def _notes(scene: Scene, view: str) -> list[str]:
    notes = []
    if len(scene.shown) < len(scene.nodes):
        part = "" if scene.component is None else f"Component {scene.component}: "
        notes.append(f"{part}{len(scene.shown):,} of {len(scene.nodes):,} nodes. Arcs to the others are not shown.")
    if 0 in scene.bars.times and view != "unrolled":
        time = scene.bars.times[0]
        notes.append("Beliefs " + (f"for {time[0]} at {time[1]}." if isinstance(time, tuple) else f"at step {time}."))
    return notes
