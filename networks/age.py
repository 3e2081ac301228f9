"""The baseline that every sensor model must beat."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from dbn_engine import DBN, DBNError, EvidenceError
from dbn_engine.internal import DEFAULT_MEMORY, Duration, require_memory
from inference import RemainingLife
from inference.internal import EXACT
from networks.duration.gdm import GDM
from networks.lifetimes import fit_lifetimes
from networks.sensors.histories import Histories
from networks.sensors.model import FAILED, SensorFit, SensorModel
from networks.sensors.search import with_lives


@dataclass(frozen=True, eq=False)
class AgeOnly(SensorModel):
    """A lifetime law in steps, which knows only the time since a unit's first record."""

    law: Duration
    reads_sensors: ClassVar[bool] = False

    @staticmethod
    def fit(histories: Histories) -> SensorFit[AgeOnly]:
        """The likeliest of a Weibull and a lognormal law. Units still running count as censored."""
        histories = with_lives(histories)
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
        ages, places = np.unique(histories.places[1][rows], return_inverse=True)
        listed = self.law.longest() if options.get("horizon") is None else options["horizon"]
        require_memory(32 * len(rows) * listed, DEFAULT_MEMORY, f"lives of up to {listed:,} steps", "give a horizon")
        end = int(ages[-1]) + listed + 1
        logs = self.law.log_probabilities(end)
        lasting = np.logaddexp.accumulate(logs[::-1])[::-1]
        # The last term stands for all the steps from `end` on, so no part of the mean is lost.
        terms = np.append(lasting[:-1], self.law.log_remaining(end)[-1] + np.log(self.law.mean_steps))
        is_overdue = ~np.isfinite(lasting[ages])
        alive = np.where(is_overdue, 0.0, lasting[ages])
        chances = np.pad(np.exp(logs[ages[:, None] + np.arange(listed)] - alive[:, None]), ((0, 0), (1, 0)))
        chances[is_overdue, 1] = 1.0
        late = np.exp(lasting[ages + listed] - alive)
        mean = np.where(is_overdue, 1.0, np.exp(np.logaddexp.accumulate(terms[::-1])[::-1][ages] - alive))
        return RemainingLife(chances[places], late[places], np.zeros(len(rows)), mean[places], EXACT)

    def _diagnose(self, histories: Histories, rows: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame({"state": ["working"] * len(rows), "mode": 1})
