"""Allocates the kernels' scratch arrays."""

from math import prod

import numpy as np

from inference.kernels.lanes import Arithmetic, width_of
from inference.kernels.layout import Chain, Work

_CACHE_LINE = 64


def work_shapes(chain: Chain, weights: int, reads: int, kept_steps: int, counting: bool) -> Work:
    """The shape of each scratch array, without the lanes."""
    states, rows = int(chain.stages["size"][-1]), int(chain.stages["size"].sum())
    kept = max(kept_steps, 2)
    shapes = {
        "start": (states,),
        "history": (kept, states),
        "inverses": (kept, 1),
        "alpha": (rows,),
        "beta": (rows,),
        "ahead": (states,),
        "leak": (2, states),
        "weights": (weights,),
        "tally": (reads,),
        "counts": (len(chain.forward.values) * counting,),
        "lanes": (3,),
    }
    return Work(**shapes)  # type: ignore[arg-type]


def bytes_per_lane(shapes: Work) -> int:
    return 8 * sum(prod(shape) for shape in shapes)


def allocate(arithmetic: Arithmetic, shapes: Work, start: np.ndarray | None) -> Work:
    """Scratch arrays cut from one aligned buffer. Without `start`, units begin before step 0."""
    width = width_of(type(arithmetic))
    buffer = np.empty((bytes_per_lane(shapes) * width + _CACHE_LINE) // 8)
    first, arrays = -buffer.ctypes.data % _CACHE_LINE // 8, []
    for shape in shapes:
        arrays.append(buffer[first : first + prod(shape) * width].reshape(*shape, width))
        first += arrays[-1].size
    work = Work(*arrays)
    work.counts[:] = arithmetic.zero
    work.start[:] = arithmetic.one if start is None else start[:, None]
    return work
