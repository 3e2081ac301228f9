"""The jump Markov linear system (Le 2015, chapter 6)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

from dbn_engine import DBN, Gaussian, Table
from dbn_engine.internal import check_choice
from inference import Engine, RemainingLife
from inference.internal import Accuracy
from networks.duration.declaration import DEGRADATION
from networks.fields import settle, shaped
from networks.glossary import SWITCHING, explained
from networks.sensors.histories import Histories, Threshold
from networks.sensors.model import POSTERIOR, SensorFit, SensorModel
from networks.sensors.thresholds import SAMPLES, as_readings, first_crossing, life_from_reliability


@dataclass(frozen=True, eq=False)
class JMLS(SensorModel):
    """In each mode, level = drift + gain * the last level + N(0, shock), and reading = level + N(0, noise).

    The mode is a Markov chain with this `start` and these `transitions`. `first` is the mean and the variance of the
    first level. A unit fails when what `threshold_on` names, its "level" or its "reading", reaches the `threshold`.
    """

    start: Any
    transitions: Any
    gain: Any
    shock: Any
    noise: Any
    first: Any
    threshold: Threshold
    _: KW_ONLY
    drift: Any = None
    threshold_on: str = "level"
    rules: ClassVar[Mapping[str, tuple[str, ...]]] = {POSTERIOR: ("horizon",), "closed-form": ("horizon",)}

    def __post_init__(self) -> None:
        size = len(self.start)
        check_choice("threshold_on", self.threshold_on, ("level", "reading"))
        settle(self, drift=np.zeros(size) if self.drift is None else self.drift, first=shaped("first", self.first, 2))
        settle(
            self,
            **{name: shaped(name, getattr(self, name), size) for name in ("start", "gain", "shock", "noise", "drift")},
        )
        settle(self, transitions=shaped("transitions", self.transitions, size, size))

    @staticmethod
    def fit(
        histories: Histories,
        *,
        modes: int | None = None,
        drift: bool = True,
        threshold: Threshold | float | None = None,
        viterbi: bool = False,
        **options: Any,
    ) -> SensorFit[JMLS]:
        """Learn by EM; with `viterbi`, by the thesis's approximation. Further options go to `inference.fit`.

        modes: their number, by default chosen by BIC from 1 to 3.
        drift: whether a step may add to the level. The thesis only scales it.
        threshold: for the level. By default the histories' own, which is on the reading, or else the median level at
        which units failed.
        """
        from networks.wear.jmls_learning import learn

        return learn(histories, modes, drift, threshold, options | {"viterbi": viterbi})

    def network(self) -> DBN:
        return self._network(learns_drift=True, prior=0.0)

    def _network(self, learns_drift: bool, prior: float) -> DBN:
        net = DBN("jump Markov linear system")
        mode = net.discrete("mode", range(1, len(self.start) + 1), module=DEGRADATION)
        level, learned = net.continuous("level", module=DEGRADATION), ["weights", "cov", *["mean"] * learns_drift]
        mode.define(Table([mode.prev], self.transitions, prior=prior), initial=Table([], self.start, prior=prior))
        growth = Gaussian([mode, level.prev], self.drift, self.shock, weights=self.gain, learn=learned)
        level.define(growth, initial=Gaussian([], *self.first))
        net.continuous("reading").define(Gaussian([mode, level], 0.0, self.noise, weights=1.0, learn="cov"))
        return explained(net, SWITCHING)

    @cached_property
    def _engine(self) -> Engine:
        return Engine(self.network(), samples=SAMPLES)

    def _histories_of(self, drawn: pd.DataFrame) -> Histories:
        table = drawn.assign(failed=self.threshold.is_reached(drawn[self.threshold_on]))
        return Histories.from_sample(table, ["reading"], self.step, event="failed")

    def probabilities(
        self, histories: Histories, name: str = "mode", *, at: Any = "every", smooth: bool = False
    ) -> pd.DataFrame:
        """Of each "mode"; or the `mean` and `variance` of the "level". With `smooth`, later readings count too."""
        histories, rows, labels = self._read(histories, at)
        belief = (self._engine.smooth if smooth else self._engine.filter)(as_readings(histories), [name])
        return belief[name].iloc[rows].set_axis(labels)

    def _diagnose(self, histories: Histories, rows: np.ndarray) -> pd.DataFrame:
        belief = self._engine.filter(as_readings(histories), ["level", "mode"])
        return pd.DataFrame({"state": belief["level"]["mean"], "mode": belief["mode"].idxmax(axis=1)}).iloc[rows]

    def _remaining_life(self, histories: Histories, rows: np.ndarray, rule: str, **options: Any) -> RemainingLife:
        horizon = options.get("horizon") or self.horizon
        if rule != POSTERIOR:
            return self._closed_form(histories.up_to(rows), horizon)
        variable, at = self.network()[self.threshold_on], histories.grid[rows]
        return first_crossing(self._engine, variable, self.threshold, as_readings(histories), at, horizon)

    def _closed_form(self, histories: Histories, horizon: int) -> RemainingLife:
        """Section 6.4.2: the level is one normal law at each step, which the mean gain carries over the threshold."""
        evidence, sign, targets = as_readings(histories), self.threshold.sign, ["level", "mode"]
        now, later = self._engine.filter(evidence, "level", at="last"), self._engine.predict(evidence, horizon, targets)
        laws = np.hstack([now["level"].to_numpy()[:, None], later["level"].to_numpy().reshape(-1, horizon, 2)[:, :-1]])
        gain, drift = ((later["mode"].to_numpy() @ part).reshape(-1, horizon) for part in (self.gain, self.drift))
        margins = (self.threshold.level, (self.threshold.level - drift) / np.maximum(gain, 1e-9))
        with np.errstate(invalid="ignore"):  # Far ahead, a level that grows by a factor overflows.
            short, still = (log_ndtr(sign * (one - laws[..., 0]) / np.sqrt(laws[..., 1] + 1e-300)) for one in margins)
        lasting = np.exp(np.cumsum(np.fmin(still - np.maximum(short, -1e300), 0), axis=1))
        return life_from_reliability(lasting, Accuracy.approximate("one normal law a step, and no process noise in it"))

    def describe(self) -> str:
        with np.errstate(divide="ignore"):
            stays = self.step / (1 - np.diag(self.transitions))
        columns = {"gain": self.gain, "drift": self.drift, "shock": self.shock, "noise": self.noise, "mean stay": stays}
        table = pd.DataFrame({"mode": np.arange(len(stays)) + 1, **columns}).to_string(
            index=False, float_format="{:.6g}".format
        )
        return (
            "A jump Markov linear system. "
            f"A unit fails when its {self.threshold_on} reaches {self.threshold.level:.6g}.\n"
            f"In each step, level = drift + gain x the last level. The shock and the noise are variances.\n{table}"
        )
