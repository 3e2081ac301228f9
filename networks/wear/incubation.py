"""Incubation, then propagation (Le 2015, section 3.2.3)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.signal import fftconvolve
from scipy.special import log_ndtr, ndtr

from dbn_engine import DBN, EvidenceError, Gaussian, Sojourn, maximum, when
from dbn_engine.internal import (
    FAMILIES,
    Duration,
    SojournTime,
    check_choice,
    deliberate_cap,
    family_called,
    longest_sojourn,
)
from inference import Engine, RemainingLife, fit
from inference.internal import Accuracy
from networks.cuts import Cut
from networks.duration.declaration import DEGRADATION
from networks.fields import settle, shaped
from networks.glossary import INCUBATION, explained
from networks.sensors.checks import check_age, naming_records
from networks.sensors.histories import Histories, Threshold
from networks.sensors.model import POSTERIOR, SensorFit, SensorModel, fitted_to
from networks.sensors.search import check_learnable
from networks.sensors.thresholds import SAMPLES, as_readings, first_crossing, life_from_reliability, usual_threshold

QUIET, GROWING = STAGES = ("incubation", "propagation")


@dataclass(frozen=True, eq=False)
class Incubation(SensorModel):
    """A unit is quiet for a `sojourn`, and then its reading is a Wiener process until it reaches the `threshold`.

    quiet: the mean and the variance of a reading in the quiet stage.
    growth: the mean and the variance of a step's change after it.
    """

    sojourn: SojournTime
    quiet: Any
    growth: Any
    threshold: Threshold
    rules: ClassVar[Mapping[str, tuple[str, ...]]] = {POSTERIOR: ("horizon",), "closed-form": ("horizon",)}

    def __post_init__(self) -> None:
        settle(self, quiet=shaped("quiet", self.quiet, 2), growth=shaped("growth", self.growth, 2))

    @staticmethod
    def fit(histories: Histories, *, sojourn: str = "poisson", **options: Any) -> SensorFit[Incubation]:
        """By EM, with each unit's change point hidden. With no threshold in the histories, it is the median last
        reading of the units that failed. Further options go to `inference.fit`.
        """
        check_learnable(histories)
        check_choice("sojourn", sojourn := family_called(sojourn), FAMILIES)
        evidence = as_readings(histories)
        start = _first_guess(histories, FAMILIES[sojourn], usual_threshold(histories, histories.values[:, 0]))
        options = {"tolerance": 1e-5 * len(evidence), "max_iterations": 100} | options
        with naming_records(histories):
            net: Any = fit(start._network(int(histories.lengths.max()) + 1, prior=1.0), evidence, **options)
        quiet, growth = ([law.mean, law.cov] for law in net["reading"].law.outcomes)
        learned: dict[str, Any] = {"sojourn": net["left"].initial.laws[0], "quiet": quiet, "growth": growth}
        model = replace(start, **learned, **fitted_to(histories))
        return SensorFit(model, net.report)

    def network(self) -> DBN:
        longest = self._longest(self.horizon)
        if isinstance(self.sojourn, Duration):
            Cut("quiet stages", longest, self.sojourn.remaining(longest + 1)[-1], "horizon").warn()
        return self._network(longest)

    def _network(self, longest: int, prior: float = 0.0) -> DBN:
        net = DBN("incubation and propagation")
        stage, reading = net.discrete("stage", STAGES, module=DEGRADATION), net.continuous("reading")
        left = net.discrete("left", range(1, longest + 1), module=DEGRADATION)
        with deliberate_cap():
            left.define(maximum(left.prev - 1, 1), initial=Sojourn([], self.sojourn, prior=prior, tail=0.0))
        stage.define(when(left.prev == 1).then(GROWING).otherwise(QUIET), initial=QUIET)
        quiet = Gaussian([], *self.quiet, prior=prior)
        growth = Gaussian([reading.prev], *self.growth, weights=1.0, learn=("mean", "cov"), prior=prior)
        reading.define(when(stage == QUIET).then(quiet).otherwise(growth), initial=quiet)
        return explained(net, INCUBATION)

    def _longest(self, horizon: int) -> int:
        longest = longest_sojourn([self.sojourn])
        return min(longest, horizon) if isinstance(self.sojourn, Duration) else longest

    def _network_for(self, histories: Histories, horizon: int = 0) -> DBN:
        """The counter reaches a whole horizon past the oldest unit, which may still be quiet."""
        check_age(histories, self.horizon)
        return self._network(self._longest(max(horizon, self.horizon)) + int(histories.lengths.max()))

    def _engine(self, histories: Histories) -> Engine:
        return Engine(self._network_for(histories), samples=SAMPLES)

    def _histories_of(self, drawn: pd.DataFrame) -> Histories:
        return Histories.from_sample(drawn, ["reading"], self.step, threshold=self.threshold)

    def change_points(self, histories: Histories) -> pd.DataFrame:
        """At every record, given all the readings: the chance that growth `has begun`, and that it `begins` there."""
        histories, rows, labels = self._read(histories, "every")
        with naming_records(histories):
            begun = self._engine(histories).smooth(as_readings(histories), "stage")["stage"][GROWING]
        table = begun.iloc[rows].to_frame("has begun")
        return table.assign(begins=table["has begun"].groupby(level=0).diff().fillna(0.0).clip(0)).set_axis(labels)

    def _diagnose(self, histories: Histories, rows: np.ndarray) -> pd.DataFrame:
        with naming_records(histories):
            belief = self._engine(histories).filter(as_readings(histories), "stage", at=histories.grid[rows])
        return pd.DataFrame({"state": belief["stage"].idxmax(axis=1), "mode": 1})

    def _remaining_life(self, histories: Histories, rows: np.ndarray, rule: str, **options: Any) -> RemainingLife:
        at, horizon = histories.grid[rows], options.get("horizon") or self.horizon
        engine = Engine(net := self._network_for(histories, horizon), samples=SAMPLES)
        with naming_records(histories):
            if rule == POSTERIOR:
                return first_crossing(engine, net["reading"], self.threshold, as_readings(histories), at, horizon)
            waits = engine.first_passage({"stage": GROWING}, as_readings(histories), at=at, horizon=horizon)
        return self._closed_form(waits.probabilities.to_numpy(), histories, rows)

    def _closed_form(self, waits: np.ndarray, histories: Histories, rows: np.ndarray) -> RemainingLife:
        """Equations 3.5 to 3.9: the rest of the quiet stage, and then an inverse Gaussian time."""
        if np.isnan(levels := histories.values[rows]).any():
            raise EvidenceError("the closed form starts from a reading, and a record has none")
        times = np.arange(1, waits.shape[1])
        from_quiet = np.diff(self._crossed(self.quiet[0], times), prepend=0)
        later = fftconvolve(waits[:, 1:], from_quiet[None], axes=1)[:, : len(times)].clip(0).cumsum(axis=1)
        lasting = 1 - waits[:, :1] * self._crossed(levels, times) - later
        return life_from_reliability(lasting.clip(0), Accuracy.approximate("growth watched in continuous time"))

    def _crossed(self, level: Any, times: np.ndarray) -> np.ndarray:
        """The chance that the Wiener process has reached the threshold by each time."""
        way, drift = (
            np.maximum(self.threshold.sign * (self.threshold.level - level), 0),
            self.threshold.sign * self.growth[0],
        )
        spread = np.sqrt(self.growth[1] * times)
        mirrored = 2 * drift * way / self.growth[1] + log_ndtr(-(drift * times + way) / spread)
        return ndtr((drift * times - way) / spread) + np.exp(mirrored)

    def describe(self) -> str:
        law = self.sojourn if isinstance(self.sojourn, Duration) else "a histogram"
        return (
            f"Incubation, then propagation up to a reading of {self.threshold.level:.6g}.\n"
            f"The quiet stage lasts {law} in steps, and reads {self.quiet[0]:.4g} +- {np.sqrt(self.quiet[1]):.3g}.\n"
            f"After it, each step adds {self.growth[0]:.4g} +- {np.sqrt(self.growth[1]):.3g}."
        )


def _first_guess(histories: Histories, family: type[Duration], threshold: Threshold) -> Incubation:
    """Growth is taken to begin when a unit is last within a tenth of the way to the threshold."""
    owners, steps = histories.places
    readings = pd.Series(histories.values[:, 0])
    base, least = readings.groupby(owners).first().median(), 1e-4 * histories.local_variances[0]
    is_low = threshold.sign * (readings - base) <= 0.1 * abs(threshold.level - base)
    stays = pd.Series(steps * is_low).groupby(owners).max().to_numpy() + 1
    is_quiet = steps < stays[owners]
    samples = readings[is_quiet], readings.groupby(owners).diff()[~is_quiet]
    quiet, growth = (np.nan_to_num([own.mean(), own.var(ddof=0)]) + np.array([0, least]) for own in samples)
    # The guess takes in the first of the growth, and a start counts as an observation in the fit.
    noise = replace(histories, values=np.where(is_quiet[:, None], histories.values, np.nan)).noise_variances[0]
    quiet[1] = min(quiet[1], 4 * noise + least)
    return Incubation(family.around(float(stays.mean())), quiet, growth, threshold)
