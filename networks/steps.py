"""How long a model's step is, where the user does not say."""

from collections.abc import Iterator
from itertools import count
from math import floor, log10

import numpy as np

from inference.internal import usual_gap
from networks.time_units import DAYS

TOLERATED_BIAS = 0.03
"""A life is counted to the end of its last step, which adds half a step. It may be this share of the mean."""
STEPS_WANTED, _STEPS_NEEDED = 150, 40
"""In a mean life. The first serves its early quantiles too; the second keeps a rough mean within the bias."""
_CALENDAR_STEPS = [DAYS["month"] * months for months in (1, 2, 3, 4, 6, 12, 24)]
_MONTHS_VARY = 2.5
_OFF_THE_GRID, _STRAYS, _MOST_PARTS = 0.02, 0.05, 4
_MOST_SHARED = 0.01


def calendar_step(gap: float) -> float | None:
    """The mean length of a month, a quarter or a year, if this gap in days is about that long."""
    return next((length for length in _CALENDAR_STEPS if abs(gap - length) < _MONTHS_VARY), None)


def usual_step(owner: np.ndarray, times: np.ndarray, *, dated: bool = False) -> float:
    """The usual gap between a unit's records; 1 if none has two. `dated` times are in days."""
    gap = np.asarray(usual_gap(owner, times) or 1).item()
    return (calendar_step(gap) or gap) if dated else gap


def round_steps(longest: float) -> Iterator[float]:
    """Ever shorter round lengths, such as 5, 2, 1 and 0.5, from the first that is at most this long."""
    for power in count(floor(log10(longest)), -1):
        for digit in (5, 2, 1):
            step = digit * 10**power if power >= 0 else float(f"{digit}e{power}")
            if step <= longest * (1 + 1e-9):
                yield step


def default_step(owner: np.ndarray, times: np.ndarray, *, life: float, quick: float, dated: bool = False) -> float:
    """The usual gap for records on a regular grid. For others, a step that neither biases a life nor loses records.

    `life` is a rough mean life, and `quick` the shortest step at which the work stays quick. A shorter one is taken
    only to keep the bias within bounds.
    """
    step = usual_step(owner, times, dated=dated)
    order = np.lexsort((times, owner))
    owner, times = owner[order], times[order].astype(float)
    is_new = np.append(True, np.diff(owner) != 0)
    gaps = np.diff(times)[~is_new[1:]]
    if _is_regular(gaps[gaps > 0], step, dated):
        return step
    elapsed = times - times[is_new][np.cumsum(is_new) - 1]
    for finer in round_steps(step):
        shared = (np.diff(np.floor(elapsed / step + 0.5))[~is_new[1:]] == 0) & (gaps > 0)
        is_fine = step <= life / STEPS_WANTED and shared.sum() <= _MOST_SHARED * len(times)
        if is_fine or (finer < quick and step <= life / _STEPS_NEEDED):
            break
        step = finer
    return step


def _is_regular(gaps: np.ndarray, step: float, dated: bool) -> bool:
    """Nearly all gaps are whole steps; or most are one step, and the rest on a grid that is only a little finer."""
    slack = _MONTHS_VARY if dated and step in _CALENDAR_STEPS else _OFF_THE_GRID * step

    def is_on_grid(length: float) -> bool:
        strays = np.abs(gaps - length * np.maximum(np.rint(gaps / length), 1)) > slack
        return bool(strays.sum() <= _STRAYS * len(gaps))

    if is_on_grid(step):
        return True
    is_usual = (np.abs(gaps - step) <= slack).mean() > 0.5
    return is_usual and any(is_on_grid(step / parts) for parts in range(2, _MOST_PARTS + 1))
