"""A study of one component, stepped through as docs/study-step.md words it, over every possible outcome."""

import itertools
import math
from collections import defaultdict


def horizon_totals(study, policy):
    """The expected cost, up time and failures at each step. `study` is a plain dict with one setting."""
    (component,) = study["component"].values()
    law = {(0, left, None, 0, 0): chance for left, chance in _stays(component, 0)}
    for time in range(study["horizon"]):
        following, totals = defaultdict(float), [0.0, 0.0, 0.0]
        for situation, chance in law.items():
            for weight, after, figures in _step(study, component, policy, time, situation):
                following[after] += chance * weight
                totals = [total + chance * weight * figure for total, figure in zip(totals, figures, strict=True)]
        law = following
        yield totals


def _stays(component, state):
    if "sojourn" not in component or state == len(component["states"]) - 1:
        return [(0, 1.0)]
    return list(enumerate(component["sojourn"][state], 1))


def _readings(study, due, state):
    laws = [study["device"][name].get("confusion") for name in due]
    for outcome in itertools.product(*([(state, 1.0)] if law is None else enumerate(law[state]) for law in laws)):
        yield max((reading for reading, _ in outcome), default=None), math.prod(chance for _, chance in outcome)


def _step(study, component, policy, time, situation):
    state, left, order, start, repair = situation
    names, down_cost = component["states"], study["system"]["down_cost"]
    failed = len(names) - 1
    if repair:
        yield 1.0, (state, left, None, 0, repair - 1), (down_cost, 0, 0)
        return
    due = [name for name, interval in policy["inspect"].items() if time > 0 and time % interval == 0]
    for reading, chance in _readings(study, due, state):
        cost, ordered, begins = sum(study["device"][name]["cost"] for name in due), order, start
        wanted = policy["on_failure"] if state == failed else order
        if wanted is None and reading is not None:
            wanted = policy["when_diagnosed"].get(names[reading])
        if wanted != order:
            ordered, begins = wanted, time + study["action"][wanted]["delay"]
        outcomes, duration = [((state, left), 1.0)], 0
        if ordered is not None and begins == time:
            action = study["action"][ordered]
            cost, duration, ordered, begins = cost + action["cost"], action["duration"], None, 0
            outcomes = [
                ((names.index(action["to"]), stay), p) for stay, p in _stays(component, names.index(action["to"]))
            ]
        is_down = state == failed or duration > 0
        cost += down_cost * is_down + (0 if duration else component["running_cost"].get(names[state], 0))
        for (now, stay), weight in outcomes:
            for (after, remaining), wear in [((now, stay), 1.0)] if duration else _wear(component, now, stay):
                figures = (cost, not is_down, now != failed and after == failed)
                yield chance * weight * wear, (after, remaining, ordered, begins, max(duration - 1, 0)), figures


def _wear(component, state, left):
    if "transitions" in component:
        return [((after, 0), chance) for after, chance in enumerate(component["transitions"][state])]
    if left == 1:
        return [((state + 1, stay), chance) for stay, chance in _stays(component, state + 1)]
    return [((state, max(left - 1, 0)), 1.0)]
