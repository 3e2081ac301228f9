"""The papers' own ways to a remaining life."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dbn_engine import EvidenceError
from dbn_engine.internal import NEGLIGIBLE, warn_of_tail
from inference import RemainingLife
from inference.internal import Accuracy
from networks.cuts import approximate
from networks.hidden.emissions import READING
from networks.hidden.queries import FAILURE, Queries, as_evidence
from networks.sensors.histories import Histories, Threshold
from networks.sensors.model import POSTERIOR
from networks.sensors.thresholds import first_crossing

_MEAN_PATH = Accuracy.approximate("mean path")


def posterior(queries: Queries, histories: Histories, rows: np.ndarray, **options: Any) -> RemainingLife:
    rule: Any = passage if queries.model.threshold else Queries.remaining_life
    return rule(queries, histories, rows, **options)


def decoded(queries: Queries, histories: Histories, rows: np.ndarray, *, horizon: int | None = None) -> RemainingLife:
    """From the state and its age on each branch's Viterbi path, averaged over branches (Le et al. 2015, 3.3)."""
    weights = queries.believe(histories, ["mode"])["mode"].to_numpy()[rows]
    owners, modes = np.nonzero(weights > NEGLIGIBLE)
    beginnings = histories.up_to(rows[owners])
    path = queries.decode(beginnings, modes).assign(failed=beginnings._failure_evidence)
    lives = queries.engine(histories).first_passage(FAILURE, path, horizon=horizon)
    life = lives.averaged(csr_array((weights[owners, modes], (owners, np.arange(len(owners))))))
    return approximate(life, "the Viterbi path taken as known")


def passage(
    queries: Queries, histories: Histories, rows: np.ndarray, *, margin: float = 0.0, horizon: int | None = None
) -> RemainingLife:
    """The distribution of the time until the observation is `margin` past the threshold, by Monte Carlo."""
    evidence = as_evidence(queries.model, histories).drop(columns="failed")
    threshold = _threshold(queries, histories, margin)
    sensors = queries.endless_network[READING]
    horizon = horizon or queries.model.horizon
    return first_crossing(queries.endless, sensors, threshold, evidence, histories.grid[rows], horizon)


def mean_path(
    queries: Queries, histories: Histories, rows: np.ndarray, *, margin: float = 0.0, horizon: int | None = None
) -> RemainingLife:
    """The first step at which the expected observation is `margin` past the threshold (Chen et al. 2017, 48 and 50)."""
    threshold = _threshold(queries, histories, margin)
    horizon = horizon or queries.model.horizon
    evidence = as_evidence(queries.model, histories.up_to(rows)).drop(columns="failed")
    means = queries.endless.predict(evidence, horizon, [READING])[READING].to_numpy()[:, 0]
    is_past = threshold.is_reached(means.reshape(len(rows), horizon))
    if not is_past.any(axis=1).all():
        message = f"some expected observations stay short of the threshold, so their life is cut at {horizon} steps"
        warn_of_tail(message, stacklevel=4)
    steps = np.where(is_past.any(axis=1), is_past.argmax(axis=1) + 1, horizon)
    return RemainingLife.from_probabilities(1.0 * (steps[:, None] == np.arange(steps.max() + 1)), _MEAN_PATH)


def _threshold(queries: Queries, histories: Histories, margin: float) -> Threshold:
    threshold = queries.model.threshold or histories.threshold
    if threshold is None:
        raise EvidenceError("this rule needs a threshold of failure")
    return replace(threshold, level=threshold.level + threshold.sign * margin)


RULES: dict[str, Callable[..., RemainingLife]] = {
    POSTERIOR: posterior,
    "state": Queries.remaining_life,
    "decoded": decoded,
    "passage": passage,
    "mean-path": mean_path,
}
OPTIONS = dict.fromkeys(RULES, ("horizon",)) | dict.fromkeys(("passage", "mean-path"), ("horizon", "margin"))
