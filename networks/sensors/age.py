"""The baseline that every sensor model must beat."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import DBN, DBNError, EvidenceError
from dbn_engine.laws.durations import Duration
from inference import RemainingLife
from networks.duration.gdm import GDM
from networks.lifetimes import fit_lifetimes
from networks.sensors.histories import Histories
from networks.sensors.model import FAILED, SensorFit, SensorModel


@dataclass(frozen=True, eq=False)
class AgeOnly(SensorModel):
    """A lifetime law in steps, which knows only the time since a unit's first record."""

    law: Duration

    @staticmethod
    def fit(histories: Histories) -> SensorFit[AgeOnly]:
        """The likeliest of a Weibull and a lognormal law. Units still running count as censored."""
        lived = histories.lengths > 1
        ages, failed = (histories.lengths - 1 - histories.failed / 2)[lived], histories.failed[lived]
        try:
            fits = [fit_lifetimes(ages, failed, law=law) for law in ("weibull", "lognormal")]
        except DBNError as error:
            raise EvidenceError(f"the lives give no law of age: {error}") from None
        return SensorFit(AgeOnly(max(fits, key=lambda one: one.log_likelihood).in_steps(1), step=histories.step))

    def network(self) -> DBN:
        return GDM(["working", FAILED], [self.law]).network()

    def _histories_of(self, drawn: pd.DataFrame) -> Histories:
        table = drawn.assign(reading=np.nan, failed=drawn["health"] == FAILED)
        return Histories.from_sample(table, ["reading"], self.step, event="failed")

    def describe(self) -> str:
        return f"A law of age alone: {self.law} in steps."

    def _remaining_life(self, histories: Histories, rows: np.ndarray, rule: str, **options: Any) -> RemainingLife:
        ages, longest = histories.places[1][rows], self.law.longest()
        logs = self.law.log_probabilities(longest + ages.max())[ages[:, None] + np.arange(longest)]
        logs[~np.isfinite(logs).any(axis=1), 0] = 0.0
        chances = np.exp(logs - logs.max(axis=1, keepdims=True))
        chances = np.pad(chances / chances.sum(axis=1, keepdims=True), ((0, 0), (1, 0)))
        return RemainingLife.from_chances(chances, horizon=options.get("horizon"))

    def _diagnose(self, histories: Histories, rows: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame({"state": ["working"] * len(rows), "mode": 1})
