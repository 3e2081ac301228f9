"""The path model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, logsumexp, ndtr, softmax

from dbn_engine import DBN, EvidenceError, Gaussian, ModelError, Table, maximum
from dbn_engine.internal import Label, check_choice
from inference import Engine, RemainingLife
from inference.internal import generator, square_root, whole_number
from networks.cuts import Cut
from networks.duration.declaration import DEGRADATION
from networks.fields import settle, shaped
from networks.glossary import HIDDEN, OBSERVED, PATH, explain, explained
from networks.sensors.checks import check_age, naming_records
from networks.sensors.histories import Histories
from networks.sensors.model import SensorFit, SensorModel

SHAPES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "exponential": lambda scaled: np.exp(-scaled),
    "linear": lambda scaled: np.maximum(1 - scaled, 0),
    "power": lambda scaled: 1 / (1 + scaled),
}
"""Of the remaining life divided by the time scale."""
_SPREADS_KEPT = 5.0


def given_pace(mean: np.ndarray, cov: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The law of the coefficients given the log time scale and the log life: offset, weights and covariance."""
    weights = np.linalg.solve(cov[:2, :2], cov[:2, 2:]).T
    left = cov[2:, 2:] - weights @ cov[:2, 2:]
    return mean[2:] - weights @ mean[:2], weights, (left + left.T) / 2


def log_pace(mean: np.ndarray, cov: np.ndarray, paces: np.ndarray) -> np.ndarray:
    """The log-density of a life, and of a time scale's logarithm. The last axis of `paces` has their logarithms."""
    distances = paces - mean[:2]
    squares = np.einsum("...i,ij,...j->...", distances, np.linalg.inv(cov[:2, :2]), distances)
    return -(squares + np.linalg.slogdet(2 * np.pi * cov[:2, :2])[1]) / 2 - paces[..., 1]


@dataclass(frozen=True, eq=False)
class PathModel(SensorModel):
    """With r steps left, a sensor reads its centre + b + a * shape(r / tau), plus noise.

    A unit keeps its mode, its time scale tau, and each sensor's baseline b and amplitude a for life.

    scales: the values of tau, in steps, evenly spaced in their logarithms.
    weights, mean, cov: each mode's share, and its normal law of log tau, log life in steps, all b and then all a.
    centre, noise: for each sensor that is used, a number near its readings, and the variance of its noise.
    used: for each of the histories' sensors, whether it is; by default all are.
    """

    scales: Any
    weights: Any
    mean: Any
    cov: Any
    centre: Any
    noise: Any
    _: KW_ONLY
    shape: str = "exponential"
    used: Any = None
    names: Sequence[Label] = ()

    def __post_init__(self) -> None:
        check_choice("shape", self.shape, SHAPES)
        modes, sensors = len(self.weights), len(self.centre)
        used = np.ones(sensors) if self.used is None else shaped("used", self.used, len(self.used))
        sizes = {"scales": [len(self.scales)], "weights": [modes], "centre": [sensors], "noise": [sensors]}
        sizes |= {"mean": [modes, 2 + 2 * sensors], "cov": [modes, *[2 + 2 * sensors] * 2]}
        settle(self, **{name: shaped(name, getattr(self, name), *size) for name, size in sizes.items()})
        settle(self, used=used.astype(bool), names=tuple(self.names or range(1, modes + 1)))
        if (
            self.used.sum() != sensors
            or min(self.scales.min(), self.noise.min(), np.einsum("mii->mi", self.cov).min()) <= 0
        ):
            raise ModelError("a path model needs positive scales and variances, and a centre for each sensor used")

    @staticmethod
    def fit(histories: Histories, *, modes: int | None = None, shape: str | None = None) -> SensorFit[PathModel]:
        """What is None is chosen on these histories, and so are the sensors."""
        from networks.path.selection import select_model

        return select_model(histories, modes, shape)

    @property
    def _longest_life(self) -> int:
        """The longest life of a new unit: five standard deviations out, or the horizon."""
        return int(min(np.exp(self.mean[:, 1] + _SPREADS_KEPT * np.sqrt(self.cov[:, 1, 1])).max() + 2, self.horizon))

    def _paces(self, longest: int) -> np.ndarray:
        """By time scale and life from 0: their logarithms."""
        lives = np.maximum(np.arange(longest + 1), 1)
        return np.stack(np.meshgrid(np.log(self.scales), np.log(lives), indexing="ij"), axis=-1)

    def _log_prior(self, longest: int) -> np.ndarray:
        """By mode, time scale and life from 0, less a constant for each mode."""
        logs = np.array([log_pace(*law, self._paces(longest)) for law in zip(self.mean, self.cov, strict=True)])
        logs[:, :, 0] = -np.inf
        return logs

    def network(self) -> DBN:
        self._cut_at(self._longest_life).warn()
        return self._network(self._longest_life)

    def _cut_at(self, longest: int, age: int = 1) -> Cut:
        """Of units that have reached this age, whatever their readings."""
        middle, variance = self.mean[:, 1], self.cov[:, 1, 1]
        logs = middle + variance / 2 + log_ndtr((middle + variance - np.log([[longest], [age]])) / np.sqrt(variance))
        lost, whole = logsumexp(logs, axis=1, b=self.weights)
        return Cut("lives", longest, float(np.exp(lost - whole)), "horizon")

    def _network(self, longest: int) -> DBN:
        net, counts = DBN("path model"), np.arange(longest + 1)
        mode = net.discrete("mode", self.names, module=DEGRADATION)
        scale = net.discrete("time scale", self.scales.tolist(), module=DEGRADATION)
        left = net.discrete("left", counts.tolist(), module=DEGRADATION)
        logs = self._log_prior(len(counts) - 1)
        mode.define(mode.prev, initial=self.weights)
        scale.define(scale.prev, initial=Table([mode], softmax(np.logaddexp.reduce(logs, axis=2), axis=1)))
        left.define(maximum(left.prev - 1, 0), initial=Table([mode, scale], softmax(logs, axis=2)))
        net.discrete("failed", [False, True], module=DEGRADATION).define(left == 0)

        self._declare_sensors(net, self._paces(len(counts) - 1), SHAPES[self.shape](counts / self.scales[:, None]))
        return explained(net, PATH)

    def _declare_sensors(self, net: DBN, paces: np.ndarray, curves: np.ndarray) -> None:
        """`pace` and `traits` serve only at step 0, where they give the coefficients their joint law."""
        mode, scale, left, size = net["mode"], net["time scale"], net["left"], len(self.centre)
        pace, traits = net.continuous("pace", 2), net.continuous("traits", 2 * size)
        offsets, weights, covs = zip(*map(given_pace, self.mean, self.cov), strict=True)
        pace.define(np.zeros(2), initial=Gaussian([scale, left], paces, 0.0, fixed=True))
        traits.define(np.zeros(2 * size), initial=Gaussian([mode, pace], offsets, covs, weights=weights))
        design = np.stack([np.ones(curves.shape), curves], axis=-1)
        for place, name in enumerate(self._readings):
            own = [net.continuous(f"{name}: {part}", module=DEGRADATION) for part in ("baseline", "amplitude")]
            for coefficient, picked in zip(own, np.eye(2 * size)[place::size], strict=True):
                coefficient.define(coefficient.prev, initial=Gaussian([traits], 0.0, 0.0, weights=picked, fixed=True))
            law = Gaussian([scale, left, *own], self.centre[place], self.noise[place], weights=design, fixed=True)
            net.continuous(name).define(law)
            explain(net, name, (name.capitalize(), OBSERVED, "What this sensor reads at this step."))
            for coefficient, meaning in zip(own, ("reads far from failure", "moves as failure nears"), strict=True):
                explain(
                    net,
                    coefficient.name,
                    (coefficient.name.capitalize(), HIDDEN, f"How much this unit's sensor {meaning}."),
                )

    @property
    def _readings(self) -> list[str]:
        return [f"sensor {place + 1}" for place in np.flatnonzero(self.used)]

    @cached_property
    def _engines(self) -> dict[int, Engine]:
        return {}

    def _counter_for(self, histories: Histories) -> int:
        """A unit near the longest life gets a longer countdown."""
        age, longest = int(histories.lengths.max()), self._longest_life
        check_age(histories, self.horizon)
        while longest < 1.5 * age:
            longest *= 2
        return longest

    def _engine(self, histories: Histories) -> Engine:
        if (longest := self._counter_for(histories)) not in self._engines:
            self._engines[longest] = Engine(self._network(longest))
        return self._engines[longest]

    def _evidence(self, histories: Histories) -> pd.DataFrame:
        if histories.labels or len(histories.columns) != len(self.used):
            raise EvidenceError(f"the model reads {len(self.used)} sensors, and the histories have {histories.columns}")
        frame = pd.DataFrame(histories.values[:, self.used], histories.grid, self._readings)
        return frame.assign(failed=(histories.has_failed & (histories.places[1] > 0)).astype(np.int64))

    def _remaining_life(self, histories: Histories, rows: np.ndarray, rule: str, **options: Any) -> RemainingLife:
        evidence = self._evidence(histories)
        with naming_records(histories):
            life = self._engine(histories).first_passage({"failed": True}, evidence, at=histories.grid[rows], **options)
        return self._cut_at(self._counter_for(histories), max(histories.places[1][rows].max(), 1)).mark(life)

    def _diagnose(self, histories: Histories, rows: np.ndarray) -> pd.DataFrame:
        """The state is only "working": the remaining life says the rest."""
        if len(self.names) == 1:
            return pd.DataFrame({"state": "working", "mode": [self.names[0]] * len(rows)})
        with naming_records(histories):
            belief = self._engine(histories).filter(self._evidence(histories), "mode", at=histories.grid[rows])
        return pd.DataFrame({"state": "working", "mode": belief["mode"].idxmax(axis=1)})

    def _sample(self, steps: int, units: int, seed: Any) -> Histories:
        """Drawn from the network's own numbers, since a path through all its cells would be slow to list."""
        self._cut_at(self._longest_life).warn()
        random, logs = generator(seed), self._log_prior(self._longest_life)
        cells = random.choice(
            logs.size,
            whole_number("units", units),
            p=(self.weights[:, None, None] * softmax(logs, axis=(1, 2))).ravel(),
        )
        modes, scales, lives = np.unravel_index(cells, logs.shape)
        readings, laws = [], [given_pace(*law) for law in zip(self.mean, self.cov, strict=True)]
        for (offset, weights, cov), scale, life in zip(
            (laws[mode] for mode in modes), self.scales[scales], lives, strict=True
        ):
            traits = offset + weights @ np.log([scale, life]) + square_root(cov) @ random.standard_normal(len(cov))
            curve = SHAPES[self.shape](np.arange(life, -1, -1)[: whole_number("steps", steps)] / scale)
            mean = self.centre + np.column_stack([np.ones(len(curve)), curve]) @ traits.reshape(2, -1)
            readings.append(np.full((len(curve), len(self.used)), np.nan))
            readings[-1][:, self.used] = random.normal(mean, np.sqrt(self.noise))
        histories = Histories.from_arrays(
            readings, failed=lives < steps, modes=[self.names[mode] for mode in modes], step=1
        )
        return replace(histories, step=self.step, times=histories.times * self.step)

    def describe(self) -> str:
        lines = [f"A path model with {self.shape} curves, on {self.used.sum()} of {len(self.used)} sensors."]
        if len(unused := np.flatnonzero(~self.used) + 1):
            lines.append(f"Left out, for little wear or for unsteady noise: number {', '.join(map(str, unused))}.")
        table = {"mode": self.names, "share": self.weights.round(2)}
        for place, name in enumerate(["time scale", "life"]):
            middle, spread = self.mean[:, place], 1.645 * np.sqrt(self.cov[:, place, place])
            ends = self.step * np.exp([middle, middle - spread, middle + spread]).T
            table[f"{name}: median (5% to 95%)"] = [
                f"{own:,.4g} ({low:,.4g} to {high:,.4g})" for own, low, high in ends
            ]
        beyond = self.weights @ ndtr((self.mean[:, 1] - np.log(self._longest_life)) / np.sqrt(self.cov[:, 1, 1]))
        cut = f"Lives are cut at {self._longest_life * self.step:,.6g}, which leaves out a share of {beyond:.1g}."
        return "\n".join([*lines, pd.DataFrame(table).to_string(index=False), cut])
