"""How long a clock that counts a sojourn's age must be. Beyond its end the hazard stays as it is."""

from collections.abc import Iterator, Sequence

import numpy as np

from dbn_engine import Geometric
from dbn_engine.internal import LONGEST_SOJOURN, Duration
from networks.cuts import Cut

_TAIL = 1e-9
_FEW_LIVES = 300
"""So few cost less on a clock that is too long than a network of their own would."""
_SHORTEST = 16


def by_clock(
    stays: Sequence[Sequence[Duration]], slowest: np.ndarray, window: int, limit: int
) -> Iterator[tuple[int, np.ndarray]]:
    """Lives in sets that can share a clock: its length, and their numbers. `slowest` has their least speed by state."""
    tails = np.max([[_tail(sojourn) for sojourn in own] for own in stays], axis=0)
    needed = np.maximum((tails / slowest).max(axis=1), _SHORTEST)
    lengths = np.maximum(np.minimum(np.ceil(2 ** (np.ceil(2 * np.log2(needed)) / 2)), limit), window).astype(np.int64)
    shorter = 0
    for length in np.unique(lengths).tolist():
        own = np.flatnonzero((shorter < lengths) & (lengths <= length))
        if len(own) >= _FEW_LIVES or length == lengths.max():
            yield length, own
            shorter = length


def _tail(sojourn: Duration) -> int:
    return 1 if isinstance(sojourn, Geometric) else sojourn.longest(_TAIL, LONGEST_SOJOURN)


def frozen_hazard(stays: Sequence[Sequence[Duration]], slowest: np.ndarray, length: int) -> Cut:
    """What the end of the clock changes in the mean life, at the least speed in each state."""
    wrong, whole = 0.0, 0.0
    for own in stays:
        for sojourn, speed in zip(own, slowest, strict=True):
            slow = sojourn.stretched(1 / speed)
            if (lasting := float(slow.survival(length))) > 0:
                wrong += abs(slow.excess(length) + lasting / np.expm1(min(slow.log_goes_on(length)[-1], -1e-300)))
            whole += slow.mean_steps
    return Cut("the ages of sojourns", length, min(wrong / whole, 1.0), "longest_stay")
