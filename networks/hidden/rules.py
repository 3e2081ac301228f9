"""The papers' own ways to a remaining life."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dbn_engine.internal import NEGLIGIBLE, warn_of_tail
from inference import RemainingLife
from inference.internal import Accuracy
from networks.cuts import approximate
from networks.hidden.emissions import READING
from networks.hidden.queries import Queries, as_evidence
from networks.sensors.histories import Histories
from networks.sensors.model import POSTERIOR
from networks.sensors.thresholds import first_crossing, threshold_of


def posterior(queries: Queries, histories: Histories, rows: np.ndarray, **options: Any) -> RemainingLife:
    rule: Any = passage if queries.model.threshold else Queries.remaining_life
    return rule(queries, histories, rows, **options)


def decoded(queries: Queries, histories: Histories, rows: np.ndarray, *, horizon: int | None = None) -> RemainingLife:
    """From each branch's decoded state and its decoded age, averaged over branches (Le et al. 2015, 3.3)."""
    chances = queries.believe(histories, ["mode"])["mode"].to_numpy()[rows]
    owners, modes = np.nonzero(chances > NEGLIGIBLE)
    beginnings = histories.up_to(rows[owners])
    path = queries.decode(beginnings, modes).assign(failed=as_evidence(queries.readings, beginnings)["failed"])
    lives = queries.engine(histories).first_passage({"failed": True}, path, horizon=horizon)
    life = lives.averaged(csr_array((chances[owners, modes], (owners, np.arange(len(owners))))))
    return approximate(life, "the Viterbi path taken as known")


def passage(
    queries: Queries, histories: Histories, rows: np.ndarray, *, margin: float = 0.0, horizon: int | None = None
) -> RemainingLife:
    """The law of the time until the reading is `margin` past the threshold, by simulation."""
    engine, evidence = queries.endless, as_evidence(queries.readings, histories).drop(columns="failed")
    reading, threshold = (
        queries.endless_network[READING],
        threshold_of(queries.model.threshold or histories.threshold, margin),
    )
    return first_crossing(engine, reading, threshold, evidence, histories.grid[rows], horizon or queries.model.horizon)


def mean_path(
    queries: Queries, histories: Histories, rows: np.ndarray, *, margin: float = 0.0, horizon: int | None = None
) -> RemainingLife:
    """The first step at which the expected reading is `margin` past the threshold (Chen et al. 2017, 48 and 50)."""
    threshold, horizon = (
        threshold_of(queries.model.threshold or histories.threshold, margin),
        horizon or queries.model.horizon,
    )
    evidence = as_evidence(queries.readings, histories.up_to(rows)).drop(columns="failed")
    means = queries.endless.predict(evidence, horizon, [READING])[READING].to_numpy()[:, 0]
    is_past = threshold.is_reached(means.reshape(len(rows), horizon))
    if not is_past.any(axis=1).all():
        warn_of_tail(
            f"some expected readings stay short of the threshold, so their life is cut at {horizon} steps",
            stacklevel=4,
        )
    steps = np.where(is_past.any(axis=1), is_past.argmax(axis=1) + 1, horizon)
    return RemainingLife.from_chances(
        (steps[:, None] == np.arange(steps.max() + 1)) * 1.0, Accuracy.approximate("mean path")
    )


RULES: dict[str, Callable[..., RemainingLife]] = {
    POSTERIOR: posterior,
    "state": Queries.remaining_life,
    "decoded": decoded,
    "passage": passage,
    "mean-path": mean_path,
}
OPTIONS = {
    name: ("horizon", "margin") if rule in (passage, mean_path) else ("horizon",) for name, rule in RULES.items()
}
