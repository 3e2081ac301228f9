"""The system of Foulliaron et al. (2017, section 4), and a plain simulator of diagnosed lives."""

import numpy as np
import pandas as pd

from dbn_engine import Weibull
from networks import Inspections, MultiModeGDM

STATES = [1, 2, 3, 4]
WEIBULLS = {"fast": [(15, 2), (10, 6), (5, 6)], "slow": [(33, 6), (25, 9), (15, 15)]}


def paper_model(stretch=1.0, **options):
    modes = {name: [Weibull(scale * stretch, shape) for scale, shape in own] for name, own in WEIBULLS.items()}
    return MultiModeGDM(STATES, modes, new_share=1.0, **options)


def sojourn_times(random, lives, stretch=1.0):
    """The three sojourn times of each life, and its mode."""
    modes = random.integers(2, size=lives)
    scale, shape = np.array(list(WEIBULLS.values()))[modes].transpose(2, 0, 1)
    return np.ceil(stretch * scale * random.weibull(shape)).astype(int), modes


def diagnoses(own_sojourns, interval):
    """The time and state of each diagnosis, up to the first in failure."""
    ends = np.cumsum(own_sojourns)
    return [(time, 1 + int((time >= ends).sum())) for time in range(0, ends[-1] + interval, interval)]


def as_records(histories):
    rows = [(unit, time, state) for unit, history in enumerate(histories) for time, state in history]
    return Inspections(pd.DataFrame(rows, columns=["unit", "time", "grade"]), STATES, step=1)


def before_failure(all_sojourns, interval):
    """Every history that ends at a diagnosis before failure, and the true remaining life then."""
    lives = [(diagnoses(own, interval)[:-1], own.sum()) for own in all_sojourns]
    histories = [life[:count] for life, _ in lives for count in range(1, len(life) + 1)]
    return histories, np.array([end - time for life, end in lives for time, _ in life])
