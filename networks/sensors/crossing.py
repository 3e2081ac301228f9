"""Lives that end when a continuous variable reaches a threshold."""

import warnings
from dataclasses import replace
from typing import Any

from dbn_engine import EvidenceError, TailWarning
from inference import Engine, RemainingLife
from networks.sensors.histories import Histories, Threshold

SAMPLES = 2000
"""Paths for each prediction. The standard error of the mean is then 2.2% of the law's spread."""


def threshold_of(histories: Histories, tolerance: float = 0.0) -> Threshold:
    if histories.threshold is None or histories.labels:
        raise EvidenceError("this needs readings that are numbers, and a threshold of failure")
    return replace(histories.threshold, level=histories.threshold.level + histories.threshold.sign * tolerance)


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
