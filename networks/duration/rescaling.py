"""A duration model at another length of step."""

from dataclasses import replace
from math import ceil
from typing import Any

import numpy as np

from dbn_engine import Poisson
from dbn_engine.internal import LONGEST_SOJOURN, Duration, SojournTime
from networks.duration.model import DurationModel
from networks.duration.multi_mode import MultiModeGDM


def at_step(model: DurationModel, step: float) -> DurationModel:
    """The same wear, seen at steps of this length in the model's unit of time.

    A life begins with a step, so its first sojourn time is simply counted in the new ones. A later one begins
    anywhere within a step. It keeps its mean, and if it falls between two steps its state is seen to be skipped.
    """
    factor = model.step / step
    weights = model.weights if isinstance(model, MultiModeGDM) else np.ones(1)
    chances = model.stay_chances()
    lengths = factor * np.arange(chances.shape[2])
    missed = weights @ (chances @ np.maximum(1 - lengths, 0))
    # Modes share their jumps, so a state is missed at least as often as the fastest mode's mean demands.
    missed = np.maximum(missed, 1 - (chances @ lengths).min(axis=0))
    stays = [
        [
            _stretched(own[0], factor),
            *(
                _with_mean(stay, factor * _mean_steps(stay) / (1 - share))
                for stay, share in zip(own[1:], missed[1:], strict=True)
            ),
        ]
        for own in model.stays
    ]
    longest = LONGEST_SOJOURN if model.longest_stay >= LONGEST_SOJOURN else ceil(model.longest_stay * factor)
    changes: dict[str, Any] = {
        "step": step,
        "jumps": _skipping(model.jumps, missed),
        "longest_stay": min(longest, LONGEST_SOJOURN),
    }
    if isinstance(model, MultiModeGDM):
        return replace(model, modes=dict(zip(model.modes, stays, strict=True)), **changes)
    changes["sojourn"] = stays[0]
    return replace(model, **changes)


def mean_life(model: DurationModel) -> float:
    """Of a new unit, in the model's unit of time, with no tail cut."""
    single = model.merged() if isinstance(model, MultiModeGDM) and model.switching is not None else model
    weights = single.weights if isinstance(single, MultiModeGDM) else np.ones(1)
    visits = np.eye(len(model.states))[0]
    for state, jumps in enumerate(model.jumps):
        visits += visits[state] * jumps
    means = np.array([[_mean_steps(stay) for stay in own] for own in single.stays])
    return float(weights @ means @ visits[:-1] * model.step)


def _mean_steps(stay: SojournTime) -> float:
    return stay.mean_steps if isinstance(stay, Duration) else float(np.arange(1, len(stay) + 1) @ np.asarray(stay))


def _stretched(stay: SojournTime, factor: float) -> SojournTime:
    """A probability that belongs to a whole step is spread evenly over it."""
    if isinstance(stay, Duration) and not isinstance(stay, Poisson):
        return stay.stretched(factor)
    chances = stay.probabilities() if isinstance(stay, Poisson) else np.asarray(stay, dtype=float)
    survival = np.append(chances[::-1].cumsum()[::-1], 0)
    times = np.arange(max(ceil(len(chances) * factor - 1e-9), 1) + 1) / factor
    times[-1] = len(chances)
    return -np.diff(np.interp(times, np.arange(len(survival)), survival))


def _with_mean(stay: SojournTime, mean: float) -> SojournTime:
    """Stretched until it lasts so many steps on average."""
    from scipy.optimize import brentq

    def gap(log_factor: float) -> float:
        return _mean_steps(_stretched(stay, np.exp(log_factor))) - mean

    guess = np.log(mean / _mean_steps(stay))
    low, high = guess - 10, guess + 1
    if mean <= 1 or gap(low) >= 0:
        return [1.0]
    while gap(high) < 0 and high < guess + 10:
        high += 1
    return (
        _stretched(stay, np.exp(brentq(gap, low, high, xtol=1e-12)))
        if gap(high) >= 0
        else [0.0] * round(mean - 1) + [1.0]
    )


def _skipping(jumps: np.ndarray, missed: np.ndarray) -> np.ndarray:
    """The next state that is seen, where each working state is missed with some probability."""
    seen = np.eye(jumps.shape[1])
    for state in reversed(range(1, len(jumps))):
        seen[state] = (1 - missed[state]) * seen[state] + missed[state] * jumps[state] @ seen
    return jumps @ seen
