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
from inference.internal import Accuracy, Range
from networks.fields import settle_array
from networks.glossary import DEGRADATION, HIDDEN, explained
from networks.sensors.histories import Histories, Threshold
from networks.sensors.model import POSTERIOR, Figures, SensorFit, SensorModel
from networks.sensors.thresholds import as_observations, first_crossing, life_from_reliability, with_future

_GLOSSARY = {"mode": ("Mode of wear", HIDDEN, "The regime that sets how fast the wear grows at this step.")}


@dataclass(frozen=True, eq=False)
class JMLS(SensorModel):
    """A jump Markov linear system, or switching state-space model, of one level of wear (Le 2015, chapter 6).

    In each mode, level = drift + gain * the last level + N(0, shock), and reading = level + N(0, noise). Its rule
    "posterior" for the remaining life is by Monte Carlo, and "closed-form" is the recursion of the thesis.

    Parameters
    ----------
    start : list
        The distribution of the first mode. Modes are numbered from 1.
    transitions : matrix
        The transition matrix of the modes.
    gain : list
        For each mode, the factor on the last level.
    shock, noise : list
        For each mode, the variances of the process noise and of the observation noise.
    first : pair of float
        The mean and the variance of the first level.
    threshold : Threshold
        Where a unit fails.
    drift : list, optional
        For each mode, what a step adds. By default 0.
    threshold_on : {"level", "reading"}, default "level"
        What must reach the threshold.
    step, horizon, columns
        As for `SensorModel`.

    Examples
    --------
    >>> from networks import JMLS, Histories, Threshold
    >>> model = JMLS([1], [[1]], [1], [1e-4], [1e-4], first=[0, 1], threshold=Threshold(9.5), drift=[1])
    >>> model.remaining_life(Histories.from_arrays([[0, 1, 2]], failed=False)).median.tolist()
    [8.0]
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
        settle_array(self, "first", 2)
        for name in ("start", "gain", "shock", "noise"):
            settle_array(self, name, size)
        settle_array(self, "drift", size, default=np.zeros(size))
        settle_array(self, "transitions", size, size)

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
        """Learn a model by EM.

        Parameters
        ----------
        histories : Histories
            Of one sensor.
        modes : int, optional
            Their number. By default BIC chooses from 1 to 3. They come out fastest first.
        drift : bool, default True
            Whether a step may add to the level. The thesis only scales it.
        threshold : Threshold or float, optional
            For the level. By default the histories' own, which is on the observation, or else the median filtered
            level at which units failed.
        viterbi : bool, default False
            Learn from each unit's Viterbi path of modes alone, as the thesis does.
        **options
            For `inference.fit`.

        Returns
        -------
        SensorFit
            The `model`, with the `report` of EM and the `selection` of the numbers of modes that were tried.

        Examples
        --------
        >>> from networks import JMLS, Histories
        >>> histories = Histories.from_arrays([[0, 1.2, 1.9, 3.1, 4], [0.1, 0.9, 2.1, 2.9, 4]], threshold=4)
        >>> JMLS.fit(histories, modes=1, max_iterations=5).model.drift.round().tolist()
        [1.0]
        """
        from networks.wear.jmls_learning import learn

        return learn(histories, modes, drift, threshold, options | {"viterbi": viterbi})

    def network(self) -> DBN:
        """The life of a new unit, as a network.

        Returns
        -------
        DBN
            With its `mode`, its `level` and its `reading`.
        """
        return self._with_outlier_state(self._network())

    def _network(self, learns_drift: bool = True, prior: float = 0.0) -> DBN:
        net = DBN("jump Markov linear system")
        mode = net.discrete("mode", range(1, len(self.start) + 1), module=DEGRADATION)
        level = net.continuous("level", module=DEGRADATION)
        learned = ["weights", "cov", "mean"] if learns_drift else ["weights", "cov"]
        mode.define(Table([mode.prev], self.transitions, prior=prior), initial=Table([], self.start, prior=prior))
        growth = Gaussian([mode, level.prev], self.drift, self.shock, weights=self.gain, learn=learned)
        level.define(growth, initial=Gaussian([], *self.first))
        net.continuous("reading").define(Gaussian([mode, level], 0.0, self.noise, weights=1.0, learn="cov"))
        return explained(net, _GLOSSARY)

    @cached_property
    def _engine(self) -> Engine:
        return Engine(self._network(), **self._simulation)

    def _log_likelihoods(self, histories: Histories) -> np.ndarray:
        return self._engine.filter(as_observations(histories), "mode").log_likelihood_by_unit.to_numpy()

    def _curve_moments(self, history: Histories) -> tuple[np.ndarray, np.ndarray]:
        belief = self._engine.smooth(with_future(history, self._steps_ahead(history)), ["level", "mode"])
        mean, variance = belief["level"].to_numpy().T
        return mean, variance + belief["mode"].to_numpy() @ self.noise

    def _noise_variances(self) -> Any:
        return (self.noise + self.shock).min()

    def _histories_of(self, drawn: pd.DataFrame) -> Histories:
        return super()._histories_of(drawn.assign(failed=self.threshold.is_reached(drawn[self.threshold_on])))

    def probabilities(
        self, histories: Histories, name: str = "mode", *, at: Any = "every", smooth: bool = False
    ) -> pd.DataFrame:
        """The posterior distribution of the mode, or of the level.

        Parameters
        ----------
        histories : Histories
            The observations of one unit or a fleet.
        name : {"mode", "level"}, default "mode"
            Which of the two.
        at : "last", "every" or array, default "every"
            At each unit's last record, at every record, or at these rows.
        smooth : bool, default False
            Use later observations too. By default it is filtered.

        Returns
        -------
        DataFrame
            A column for each mode; or the `mean` and `variance` of the level.
        """
        histories, rows, labels = self._read_wear(histories, at, smooth)
        belief = (self._engine.smooth if smooth else self._engine.filter)(as_observations(histories), [name])
        return belief[name].iloc[rows].set_axis(labels)

    def _diagnose(self, histories: Histories, rows: np.ndarray) -> pd.DataFrame:
        belief = self._engine.filter(as_observations(histories), ["level", "mode"])
        return pd.DataFrame({"state": belief["level"]["mean"], "mode": belief["mode"].idxmax(axis=1)}).iloc[rows]

    def _remaining_life(self, histories: Histories, rows: np.ndarray, rule: str, **options: Any) -> RemainingLife:
        horizon = options.get("horizon") or self.horizon
        if rule != POSTERIOR:
            return self._closed_form(histories.up_to(rows), horizon)
        variable = self._network()[self.threshold_on]
        evidence = as_observations(histories)
        return first_crossing(self._engine, variable, self.threshold, evidence, histories.grid[rows], horizon)

    def _closed_form(self, histories: Histories, horizon: int) -> RemainingLife:
        """Section 6.4.2: the level is one Gaussian at each step, which the mean gain carries over the threshold."""
        evidence = as_observations(histories)
        now = self._engine.filter(evidence, "level", at="last")["level"].to_numpy()
        later = self._engine.predict(evidence, horizon, ["level", "mode"])
        moments = np.hstack([now[:, None], later["level"].to_numpy().reshape(-1, horizon, 2)[:, :-1]])
        gain, drift = ((later["mode"].to_numpy() @ part).reshape(-1, horizon) for part in (self.gain, self.drift))
        margins = (self.threshold.level, (self.threshold.level - drift) / np.maximum(gain, 1e-9))
        with np.errstate(invalid="ignore"):  # Far ahead, a level that grows by a factor overflows.
            spread = np.sqrt(moments[..., 1] + 1e-300)
            short, still = (log_ndtr(self.threshold.sign * (one - moments[..., 0]) / spread) for one in margins)
        lasting = np.exp(np.cumsum(np.fmin(still - np.maximum(short, -1e300), 0), axis=1))
        return life_from_reliability(lasting, Accuracy.approximate("one normal law a step, and no process noise in it"))

    def _by_mode(self) -> dict[str, np.ndarray]:
        columns = {name: getattr(self, name) for name in ("gain", "drift", "shock", "noise")}
        with np.errstate(divide="ignore"):
            return columns | {"mean sojourn": self.step / (1 - np.diag(self.transitions))}

    def _figures(self) -> Figures:
        return {
            f"{name} of mode {mode}": (number, Range.REAL if name in ("gain", "drift") else Range.POSITIVE)
            for name, numbers in self._by_mode().items()
            for mode, number in enumerate(numbers, 1)
            if np.isfinite(number)
        }

    def _life_proxies(self) -> list[float]:
        """The mean level of a new unit after a twentieth of the horizon, and after a tenth."""
        shares, levels = self.start, self.start * self.first[0]
        means = []
        for _ in range(self.horizon // 10 + 1):
            shares = shares @ self.transitions
            levels = levels @ self.transitions * self.gain + shares * self.drift
            means.append(levels.sum())
        return [means[len(means) // 2], means[-1]]

    def describe(self) -> str:
        """The model in words.

        Returns
        -------
        str
            The threshold, and each mode's parameters and mean sojourn time.
        """
        table = pd.DataFrame({"mode": np.arange(len(self.start)) + 1, **self._by_mode()})
        return (
            "A jump Markov linear system. "
            f"A unit fails when its {self.threshold_on} reaches {self.threshold.level:.6g}.\n"
            "In each step, level = drift + gain x the last level. The shock and the noise are variances.\n"
            + table.to_string(index=False, float_format="{:.6g}".format)
        )
