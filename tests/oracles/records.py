"""Inspection records from a plain simulator of Weibull sojourn times."""

import numpy as np
import pandas as pd
from scipy import stats

STATES = ["new", "worn", "poor", "failed"]
SOJOURNS = [(14, 3), (9, 2), (6, 2.5)]
MEANS = [stats.weibull_min.sf(np.arange(200), shape, scale=scale).sum() for scale, shape in SOJOURNS]


def life(random, skip=0.0, sojourns=SOJOURNS):
    """The state at each step, up to and with the first in failure."""
    states = []
    for state, (scale, shape) in enumerate(sojourns):
        if state != 1 or random.random() >= skip:
            states += [state] * int(np.ceil(scale * random.weibull(shape)))
    return [*states, len(sojourns)]


def simulate(seed, units=400, window=30, *, running=False, every=1, skip=0.0, misread=0.0, lost=0.0, repairs=False):
    """With `repairs` a failed unit is renewed. `running` units have been so renewed for long when first seen."""
    random, rows = np.random.default_rng(seed), []
    for unit in range(units):
        begin = int(random.integers(300, 600)) if running else 0
        path = []
        while len(path) < begin + window:
            path += life(random, skip)
        path = path[begin : begin + window]
        path = path if repairs or 3 not in path else path[: path.index(3)] + [3] * every
        for time in range(0, len(path), every):
            grade = path[time]
            if grade < 3 and random.random() < misread:
                grade = random.choice([other for other in (grade - 1, grade + 1) if 0 <= other < 3])
            repaired = time > 0 and 3 in path[time - every : time] and path[time] != 3
            rows.append((f"u{unit}", 2000 + time, None if random.random() < lost else STATES[grade], repaired))
    return pd.DataFrame(rows, columns=["unit", "time", "grade", "repaired"])


def sensor_records(seed, units=12):
    """Two sensors that drift apart ever faster until each unit fails."""
    random, tables = np.random.default_rng(seed), []
    for unit, length in enumerate(random.integers(20, 40, units)):
        worn = (np.arange(length) / (length - 1)) ** 2
        heat, flow = random.normal([[60], [5]], [[0.4], [0.1]], (2, length)) + np.outer([12, -2], worn)
        tables.append(pd.DataFrame({"unit": unit, "time": range(length), "heat": heat, "flow": flow}))
    return pd.concat(tables, ignore_index=True)
