"""A study under draws of its fitted parameters, and the work of solving it."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import count
from math import lcm, prod
from typing import Any

import numpy as np

from dbn_engine import ModelError
from virmalab.models.lifetimes import degradation_draws
from virmalab.models.model import Model
from virmalab.study.checkpoint import digest
from virmalab.study.keys.component import Component, degradation_of, fitted_of, with_degradation
from virmalab.study.keys.covariates import at_its_step
from virmalab.study.keys.policy import Setting
from virmalab.study.keys.top import StudyKeys
from virmalab.study.parts import independent_parts

BLOCK = 20
"""Draws are made so many at a time, so that asking for more keeps the first ones."""
_PRECISION, _MOST_STEPS = 0.01, 20_000_000
_MOST_CUT = 0.001
"""The share of the mean sojourn times that cutting a draw's tails may take."""
_WORK_OF_A_PART = 15
_LONG_LIFE = 10_000
"""The steps at which each one takes twice the work to compile."""
_STATES_IN_WORK, _HORIZON_IN_WORK = 100, 200
"""Solving so many states is a unit of work, and another for each so many steps of a horizon."""
_WORK_OF_SIMULATING = 50
"""For each step of a life; and that many times more with sensors."""


@dataclass(frozen=True)
class Draw:
    """`models` are by component, at the steps of their fits."""

    number: int
    models: Mapping[str, Any]


def reasons_for_no_draws(study: StudyKeys) -> dict[str, str]:
    """For each component with a fitted model, why its parameters cannot be drawn; empty if they can."""
    reasons = {}
    for name, component in study.component.items():
        if not isinstance(fitted_of(component), Model):
            continue
        reasons[name] = ""
        if component.sensors is not None:
            reasons[name] = "is one of sensors, whose lives would have to be predicted again under each draw"
            continue
        try:
            _drawn(component, 1, 0)
        except ModelError:
            reasons[name] = "holds no errors of its parameters (a new fit may store them)"
    return reasons


def draws_of(study: StudyKeys, names: list[str]) -> Iterator[Draw]:
    """Without end. Components with the same model get the same parameters, and different models independent ones."""
    models = [digest(fitted_of(study.component[name])) for name in names]
    for block in count():
        seeds = [[study.simulation.seed, models.index(model), block] for model in models]
        drawn = [_drawn(study.component[name], BLOCK, seed) for name, seed in zip(names, seeds, strict=True)]
        for number, own in enumerate(zip(*drawn, strict=True), block * BLOCK):
            yield Draw(number, dict(zip(names, own, strict=True)))


def _drawn(component: Component, size: int, seed: Any) -> list[Any]:
    with warnings.catch_warnings(action="ignore"):  # The study has its own notes on unusual covariates.
        return degradation_draws(fitted_of(component), component.covariates or None, size, seed)


def under_draw(study: StudyKeys, draw: Draw) -> StudyKeys:
    """The components wear as drawn, while their prognoses still go by the estimates, which are all that anyone knows.

    Each draw has its own common random numbers, so that the errors of simulation average out.
    """
    components = dict(study.component)
    for name, model in draw.models.items():
        components[name] = at_its_step(study.component[name], model)
        if not any(action.minimal for action in study.action.values()):  # Patched lives go on into the tail.
            components[name] = _with_far_tail_cut(components[name], degradation_of(study.component[name]))
        components[name]._estimate = study.component[name]
    wanted = study.simulation
    simulation = {
        "seed": int(np.random.SeedSequence([wanted.seed, draw.number]).generate_state(1)[0]),
        "precision": max(wanted.precision, _PRECISION),
        "max_steps": min(wanted.max_steps, _MOST_STEPS),
    }
    return study.model_copy(update={"component": components, "simulation": wanted.model_copy(update=simulation)})


def _with_far_tail_cut(drawn: Component, estimate: Any) -> Component:
    """A draw's tail may be a hundred times as long as the estimate's, and would then take nearly all the work."""
    model = degradation_of(drawn)
    length = estimate.counter_length
    with warnings.catch_warnings(action="ignore"):  # A draw that reaches the cut gets a note.
        while length < model.counter_length:
            if (shorter := replace(model, longest_stay=length)).cut.share <= _MOST_CUT:
                return with_degradation(drawn, shorter)
            length += length // 4 + 1
    return drawn


def work_of(study: StudyKeys, setting: Setting, is_simulated: bool) -> float:
    """A rough measure of one evaluation, from sizes alone. Its unit is the work of compiling one step of a life."""
    lives = {name: _counted_steps(component, setting.rules(name)) for name, component in study.component.items()}
    if is_simulated:
        paths = sum(one.count * (_WORK_OF_SIMULATING if one.sensors else 1) for one in study.component.values())
        return _WORK_OF_SIMULATING * paths * max(_WORK_OF_A_PART, study.horizon or max(lives.values()))
    work = 0.0
    for kinds in {tuple(member.kind for member in part) for part in independent_parts(study, setting)}:
        period = lcm(*(steps for kind in kinds for steps in _calendars(setting.rules(kind))))
        states = period * prod(float(lives[kind]) * len(study.component[kind].labels) for kind in kinds)
        solving = states / _STATES_IN_WORK * (1 + (study.horizon or 0) / _HORIZON_IN_WORK)
        longest = max(lives[kind] for kind in kinds)
        work += _WORK_OF_A_PART + longest * (1 + longest / _LONG_LIFE) + solving
    return work


def _counted_steps(component: Component, rules: Mapping[str, Any]) -> int:
    if component.sensors is not None:
        return component.sensors.horizon
    longest = len(component.labels) if component.stays is None else component.stays.counter_length
    return min([longest, *(2 * rules[name]["steps"] for name in ("at_age", "every") if name in rules)])


def _calendars(rules: Mapping[str, Any]) -> list[int]:
    return [*rules.get("inspect", {}).values(), rules.get("every", {}).get("steps", 1), rules.get("decide_every", 1)]
