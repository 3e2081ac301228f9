"""Chooses settings one at a time, and scores models on units that they have not seen."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError
from dbn_engine.internal import check_choice, deliberate_cap
from networks.sensors.histories import Histories
from networks.sensors.model import SensorModel

Settings = dict[str, Any]
CRITERIA = ("cv", "bic")
FOLDS = 3
_RECORDS_A_UNIT = 20
_SCORES = {"cv": ("held-out CRPS", 0.01, 0.0), "bic": ("BIC", 0.0, 0.0), "likelihood": ("held-out loss", 0.0, 0.1)}
"""By criterion: the name of its score, and the share of it and the amount that a later value must gain."""


def usable_criterion(criterion: str, histories: Histories) -> str:
    """Holding units out takes at least one failure for each fold."""
    check_choice("criterion", criterion, CRITERIA)
    return criterion if (histories.failed & (histories.lengths > 2)).sum() >= FOLDS else "bic"


def deal(histories: Histories, failed: np.ndarray, folds: int) -> np.ndarray:
    """Each unit's fold. They are dealt in turn by their lives, so that every fold has short and long ones."""
    return np.argsort(np.lexsort((np.argsort(histories.order), -histories.lengths, ~failed))) % folds


def split(histories: Histories) -> list[tuple[np.ndarray, Histories]]:
    """For each fold, the units to learn from, and the failed ones that are held out."""
    folds = deal(histories, histories.failed, FOLDS)
    held_out = (np.flatnonzero((folds == fold) & histories.failed) for fold in range(FOLDS))
    return [(np.flatnonzero(folds != fold), histories.take(units)) for fold, units in enumerate(held_out)]


def held_out_score(models: Sequence[SensorModel], tests: Sequence[Histories]) -> float:
    """The mean CRPS of the remaining life, over records spread along the lives."""
    scores = []
    horizon = 2 * max(int(test.lengths.max()) for test in tests)
    for model, test in zip(models, tests, strict=True):
        rows = test.spread_rows(_RECORDS_A_UNIT)
        rows = rows[test.observations[rows] > 0]
        if not len(rows):
            continue
        try:
            with deliberate_cap():
                scores.append(model.remaining_life(test, at=rows, horizon=horizon).crps(test.time_left(rows)))
        except EvidenceError:
            return np.inf
    return float(pd.concat(scores).mean()) if scores else np.inf


@dataclass
class Search:
    """Improves one setting at a time, and remembers the scores."""

    score: Callable[[Settings], float]
    criterion: str
    _scores: dict[tuple, float] = field(default_factory=dict)

    def improve(self, settings: Settings, name: str, values: Sequence[Any], patience: int = 1) -> Settings:
        """Try each value in turn, and stop after `patience` in a row that are no better."""
        _, share, amount = _SCORES[self.criterion]
        best = 0
        tried = [settings | {name: value} for value in values]
        for place in range(1, len(tried)):
            if self._score(tried[best]) * (1 - share) - amount > self._score(tried[place]):
                best = place
            elif place - best >= patience:
                break
        return tried[best]

    def _score(self, settings: Settings) -> float:
        if (key := tuple(settings.items())) not in self._scores:
            self._scores[key] = self.score(settings)
        return self._scores[key]

    @property
    def table(self) -> pd.DataFrame | None:
        rows = [dict(key) | {_SCORES[self.criterion][0]: score} for key, score in self._scores.items()]
        return pd.DataFrame(rows) if rows else None
