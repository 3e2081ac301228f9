"""Simulated fatigue cracks (Le et al. 2015, equations 9 and 10)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import ModelError
from dbn_engine.internal import LONGEST_SOJOURN
from inference.internal import generator, whole_number


def simulate_cracks(
    units: int,
    stresses: Sequence[float] = (0.0, 0.75),
    *,
    weights: Sequence[float] | None = None,
    first_depth: float = 1.0,
    critical_depth: float = 100.0,
    rate: float = 0.005,
    exponent: float = 1.3,
    scatter: float = 1.7,
    noise: float | Sequence[float] = 10.0,
    seed: Any = None,
) -> pd.DataFrame:
    """Simulate crack growth until failure.

    A step adds exp(scatter * N(0, 1)) * rate * (exp(stress) * sqrt(depth)) ** exponent.

    Parameters
    ----------
    units : int
        How many cracks.
    stresses : list of float, default (0, 0.75)
        One for each mode. Each unit draws one.
    weights : list of float, optional
        The probability of each mode. By default they are equal.
    first_depth, critical_depth : float, default 1 and 100
        Where a crack starts, and where it fails.
    rate, exponent, scatter : float, default 0.005, 1.3 and 1.7
        As in the formula.
    noise : float or list of float, default 10
        The variance of an observation, for all modes or for each.
    seed : int, optional
        Fixes the draws.

    Returns
    -------
    DataFrame
        A row for each `unit` and `time`, with its `mode` from 1, true `depth` and noisy `reading`.

    Examples
    --------
    >>> from networks import simulate_cracks
    >>> simulate_cracks(3, seed=0)["unit"].nunique()
    3
    """
    random = generator(seed)
    count = len(stresses)
    if not (0 < first_depth < critical_depth and rate > 0 and scatter >= 0 and np.min(noise) >= 0 and count):
        raise ModelError("cracks need a stress, a positive rate, and a first depth between 0 and the critical one")
    fits = weights is None or (len(weights) == count and min(weights) >= 0 and np.isclose(sum(weights), 1))
    if np.shape(noise) not in {(), (count,)} or not fits:
        raise ModelError("give one noise or one for each stress, and for each stress a weight, with a sum of 1")
    modes = random.choice(count, whole_number("units", units), p=weights)
    growing = np.arange(len(modes))
    depths = np.full(len(modes), float(first_depth))
    steps: list[np.ndarray] = []
    while len(growing):
        if len(steps) > LONGEST_SOJOURN:
            raise ModelError(f"some cracks take more than {LONGEST_SOJOURN:,} steps; give a higher rate")
        steps.append(np.column_stack([growing, np.full(len(growing), len(steps)), depths]))
        growing, depths = growing[depths < critical_depth], depths[depths < critical_depth]
        intensity = np.exp(np.take(stresses, modes[growing])) * np.sqrt(depths)
        depths = depths + random.lognormal(0, scatter, len(growing)) * rate * intensity**exponent
    table = pd.DataFrame(np.vstack(steps), columns=["unit", "time", "depth"]).astype({"unit": int, "time": int})
    table = table.sort_values(["unit", "time"], ignore_index=True)
    own = modes[table["unit"]]
    spreads = np.sqrt(np.broadcast_to(noise, count))
    return table.assign(mode=own + 1, reading=random.normal(table["depth"], spreads[own]))
