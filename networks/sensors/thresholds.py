"""Lives that end when a continuous variable reaches a threshold."""

from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError
from dbn_engine.internal import warn_of_tail
from inference import Engine, RemainingLife
from inference.internal import Accuracy
from networks.cuts import approximate
from networks.sensors.checks import check_histories
from networks.sensors.histories import Histories, Threshold

SAMPLES = 2000
"""Monte Carlo paths for each prediction. The standard error of the mean is then 2.2% of the life's spread."""


def check_one_sensor(histories: Histories) -> None:
    check_histories(histories)
    if len(histories.columns) != 1 or histories.labels:
        raise EvidenceError(f"this model reads one sensor that gives numbers, not {list(histories.columns)}")


def as_observations(histories: Histories) -> pd.DataFrame:
    check_one_sensor(histories)
    return pd.DataFrame({"reading": histories.values[:, 0]}, histories.grid)


def with_future(history: Histories, steps: int) -> dict[str, np.ndarray]:
    """One unit's observations as evidence, and then so many steps with none."""
    return {"reading": np.append(as_observations(history)["reading"], np.full(steps, np.nan))}


def usual_threshold(histories: Histories, levels: np.ndarray) -> Threshold:
    """The histories' own, or else the median of the levels at which units failed. `levels` has one for each row."""
    if histories.threshold is not None:
        return histories.threshold
    by_unit = pd.Series(levels).groupby(histories.places[0])
    if np.isnan(level := by_unit.last()[histories.failed].median()):
        raise EvidenceError("with no unit that failed, the model needs a threshold")
    return Threshold.seen_from(level, by_unit.first())


def first_crossing(
    engine: Engine, variable: Any, threshold: Threshold, evidence: Any, at: Any, horizon: int
) -> RemainingLife:
    """The first passage of the variable's first component. Lives beyond the horizon are cut to it, with a warning."""
    level = variable.component(variable.columns[0])
    event = level <= threshold.level if threshold.falls else level >= threshold.level
    life = engine.first_passage(event, evidence, at=at, horizon=horizon, given_survival=True)
    if not life.beyond.any():
        return life
    _warn_of_cut(horizon)
    return approximate(life.capped(horizon), f"lives cut at {horizon:,} steps")


def life_from_reliability(lasting: np.ndarray, method: Accuracy) -> RemainingLife:
    """From the probability of outlasting 1, 2, ... steps. What outlasts them all is cut at the last, with a warning."""
    if lasting[:, -1].max() > 1e-6:
        _warn_of_cut(lasting.shape[1])
    pmf = -np.diff(np.minimum.accumulate(lasting, axis=1)[:, :-1], prepend=np.ones((len(lasting), 2)), append=0)
    return RemainingLife.from_probabilities(pmf + 0.0, method)


def _warn_of_cut(horizon: int) -> None:
    message = f"some paths stay short of the threshold, so their life is cut at {horizon} steps"
    warn_of_tail(message, stacklevel=6)
