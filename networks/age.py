"""The baseline that every sensor model must beat."""

from __future__ import annotations

from dataclasses import astuple, dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from dbn_engine import DBN, DBNError, EvidenceError
from dbn_engine.internal import DEFAULT_MEMORY, Diagram, Duration, require_memory
from inference import RemainingLife
from inference.internal import EXACT, Uncertainty
from networks.duration.gdm import GDM
from networks.lifetimes.fit import fit_lifetimes
from networks.sensors.checks import with_lives
from networks.sensors.histories import Histories
from networks.sensors.model import FAILED, WORKING, Figures, SensorFit, SensorModel
from networks.sensors.uncertainty import sojourn_figures, with_errors, without_errors


@dataclass(frozen=True, eq=False)
class AgeOnly(SensorModel):
    """A lifetime distribution that ignores the sensors, and knows only the time since a unit's first record.

    Parameters
    ----------
    law : Weibull, LogNormal or another family of sojourn times
        The distribution of a life, in steps.
    step, horizon, columns
        As for `SensorModel`.

    Examples
    --------
    >>> from dbn_engine import Geometric
    >>> from networks import AgeOnly, Histories
    >>> running = Histories.from_arrays([[0.0, 0.0, 0.0]], failed=False)
    >>> AgeOnly(Geometric(0.1)).remaining_life(running).mean.round(2).tolist()
    [10.0]
    """

    law: Duration
    reads_sensors: ClassVar[bool] = False

    @staticmethod
    def fit(histories: Histories) -> SensorFit[AgeOnly]:
        """Fit a Weibull and a lognormal distribution by maximum likelihood, and keep the likelier.

        Parameters
        ----------
        histories : Histories
            Units that are still running count as right-censored.

        Returns
        -------
        SensorFit
            With the `model`, and no report or selection.

        Examples
        --------
        >>> from networks import AgeOnly, Histories
        >>> histories = Histories.from_arrays([[0.0] * steps for steps in (8, 10, 11, 14)])
        >>> round(AgeOnly.fit(histories).model.law.mean_steps)
        10
        """
        histories = with_lives(histories)
        lived = histories.lengths > 1
        ages = histories.lengths - 1 - histories.failed / 2
        try:
            fits = [fit_lifetimes(ages[lived], histories.failed[lived], law=name) for name in ("weibull", "lognormal")]
        except DBNError as error:
            raise EvidenceError(f"the lives give no lifetime distribution: {error}") from None
        best = max(fits, key=lambda one: one.log_likelihood)
        law = best.in_steps(1)
        result = SensorFit(AgeOnly(law, step=histories.step))
        if best.covariance is None:
            return without_errors(result, "the lives do not settle both parameters")

        def model_at(logs: np.ndarray) -> AgeOnly:
            return AgeOnly(type(law)(*np.exp(logs) * astuple(law)), step=histories.step)

        return with_errors(result, histories, Uncertainty.of(best.covariance.to_numpy()), model_at)

    def _figures(self) -> Figures:
        return sojourn_figures(self.law, "life", self.step)

    def network(self) -> DBN:
        """The life of a new unit, as a network.

        Returns
        -------
        DBN
            That of a `GDM` with the states "working" and "failed".
        """
        return GDM([WORKING, FAILED], [self.law]).network()

    def _state_diagram(self, time_unit: str | None) -> Diagram:
        return GDM([WORKING, FAILED], [self.law], step=self.step)._state_diagram(time_unit)

    def _histories_of(self, drawn: pd.DataFrame) -> Histories:
        return super()._histories_of(drawn.assign(reading=np.nan, failed=drawn["health"] == FAILED))

    def describe(self) -> str:
        """The model in words.

        Returns
        -------
        str
            The distribution and its parameters.
        """
        return f"A lifetime distribution of age alone: {self.law} in steps."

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
        pmf = np.pad(np.exp(logs[ages[:, None] + np.arange(listed)] - alive[:, None]), ((0, 0), (1, 0)))
        pmf[is_overdue, 1] = 1.0
        late = np.exp(lasting[ages + listed] - alive)
        mean = np.where(is_overdue, 1.0, np.exp(np.logaddexp.accumulate(terms[::-1])[::-1][ages] - alive))
        return RemainingLife(pmf[places], late[places], np.zeros(len(rows)), mean[places], EXACT)

    def _diagnose(self, histories: Histories, rows: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame({"state": [WORKING] * len(rows), "mode": 1})
