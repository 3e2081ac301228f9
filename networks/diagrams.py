"""The state diagrams of the library's models."""

from __future__ import annotations

import numpy as np

from dbn_engine import ModelError
from dbn_engine.drawing.render import render
from dbn_engine.drawing.states import Chain, markov_chain, state_diagram
from dbn_engine.internal import FilePath
from networks.age import AgeOnly
from networks.duration.declaration import likeliest_modes
from networks.duration.gdm import GDM
from networks.duration.model import DurationModel
from networks.duration.multi_mode import MultiModeGDM
from networks.hidden.description import mean_stays
from networks.hidden.model import HMM, HSMM, HiddenModel
from networks.sensors.model import FAILED, SensorModel
from networks.time_units import in_plural
from networks.wear.incubation import Incubation


def plural(unit: str | None, step: float = 1) -> str:
    """What follows a length of time. Where a step is not 1 and the unit is not named, that is the records' own."""
    if unit is None:
        return "steps" if step == 1 else "units of time"
    return in_plural(unit)


def draw_duration(model: DurationModel, path: FilePath | None, unit: str | None) -> str:
    chances, start = model.stay_chances(), np.eye(len(model.states) - 1)[0]
    means = chances @ np.arange(chances.shape[2]) * model.step
    if isinstance(model, MultiModeGDM):
        modes = zip(model.modes, model.weights, means, _switches(model), strict=True)
        chains = [Chain(name, weight, own, model.jumps, start, switches) for name, weight, own, switches in modes]
    else:
        chains = [Chain("", 1, means[0], model.jumps, start)]
    return render(state_diagram("duration model", model.states, chains, plural(unit, model.step)), path)


def _switches(model: MultiModeGDM) -> np.ndarray | list[None]:
    """By mode and working state: the law of the next stay's mode."""
    count = len(model.modes)
    if model.form == "likeliest":
        is_chosen = likeliest_modes(chances := model.stay_chances(), model.weights)[:, :, None] == np.arange(count)
        return np.einsum("mxs,xsk->mxk", chances, is_chosen)
    return [None] * count if model.switching is None else np.array([*model.switching, np.eye(count)]).swapaxes(0, 1)


def draw_sensor_model(model: SensorModel, path: FilePath | None, unit: str | None) -> str:
    if isinstance(model, AgeOnly):
        return GDM(["working", FAILED], [model.law], step=model.step).draw_states(path, time_unit=unit)
    if not isinstance(model, HiddenModel):
        wear = "a level that grows after a quiet stage" if isinstance(model, Incubation) else "continuous"
        raise ModelError(f"this model has no discrete states of wear to draw: its wear is {wear}; draw its network")
    branched = model.branched if model.threshold is None else model.branched.never_failing
    chains = [
        _chain(*mode, model.step) for mode in zip(branched.names, branched.weights, branched.branches, strict=True)
    ]
    states = [*(f"State {number + 1}" for number in range(len(chains[0].stays))), "Failed"]
    note = "A unit fails, in any state, when its reading reaches the threshold." * (model.threshold is not None)
    return render(state_diagram(branched.title, states, chains, plural(unit, model.step), note), path)


def _chain(name: object, weight: float, branch: HMM | HSMM, step: float) -> Chain:
    moves = np.column_stack([branch.transitions * (1 - branch.hazard[:, None]), branch.hazard])
    chain = markov_chain(name, weight, moves, branch.start, step)
    if isinstance(branch, HMM):
        return chain
    # A stay that ends in its own state is followed by another, and counts as one with it.
    return chain._replace(stays=chain.stays * mean_stays(branch))
