"""Lives that end when a continuous variable reaches a threshold."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError, TailWarning
from inference import Engine, RemainingLife
from networks.sensors.histories import Histories, Threshold

SAMPLES = 2000
"""Paths for each prediction. The standard error of the mean is then 2.2% of the law's spread."""


def threshold_of(threshold: Threshold | None, tolerance: float = 0.0) -> Threshold:
    if threshold is None:
        raise EvidenceError("this rule needs a threshold of failure")
    return replace(threshold, level=threshold.level + threshold.sign * tolerance)


def check_one_sensor(histories: Histories) -> None:
    if len(histories.columns) != 1 or histories.labels:
        raise EvidenceError(f"this model reads one sensor that gives numbers, not {list(histories.columns)}")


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
    """Of the variable's first component. Lives beyond the horizon are cut to it, with a warning."""
    level = variable.component(variable.columns[0])
    event = level <= threshold.level if threshold.falls else level >= threshold.level
    life = engine.first_passage(event, evidence, at=at, horizon=horizon, given_survival=True)
    if not life.beyond.any():
        return life
    warnings.warn(
        f"some paths stay short of the threshold, so their life is cut at {horizon} steps", TailWarning, stacklevel=5
    )
    return life.capped(horizon)
