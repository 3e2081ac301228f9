"""The path model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, logsumexp, ndtr, softmax

from dbn_engine import DBN, EvidenceError, Gaussian, ModelError, Table, maximum
from dbn_engine.internal import Label, check_choice
from inference import Engine, RemainingLife
from inference.internal import (
    MixturePosterior,
    NormalMixture,
    generator,
    given_leading,
    log_leading,
    square_root,
    whole_number,
)
from networks.cuts import Cut, approximate
from networks.fields import settle, settle_array, shaped
from networks.glossary import DEGRADATION, HIDDEN, OBSERVED, Glossary, explain, explained
from networks.path.candidates import SHAPES, Candidates
from networks.path.margins import Margins
from networks.sensors.checks import check_age, naming_records
from networks.sensors.histories import Histories
from networks.sensors.model import WORKING, SensorFit, SensorModel

_SPREADS_KEPT = 5.0
_OFF_CURVE = 0.01
_LIVES_DRAWN = 400
_GLOSSARY: Glossary = {
    "time scale": ("Time scale", HIDDEN, "How long before its failure this unit's readings begin to move."),
    "left": ("Remaining life", HIDDEN, "The steps until the unit fails."),
    "pace": ("Pace of life", HIDDEN, "The logarithms of the time scale and of the whole life, at the first step."),
    "traits": ("Traits of the unit", HIDDEN, "All the baselines and amplitudes, drawn together at the first step."),
}
_MARGIN = ("Margin", OBSERVED, "The distance from the threshold, on a log scale. Only the latest one is evidence.")
_COEFFICIENTS = {
    "baseline": "How much this unit's sensor reads far from failure.",
    "amplitude": "How much this unit's sensor moves as failure nears.",
}


@dataclass(frozen=True, eq=False)
class PathModel(SensorModel):
    """A degradation-path model, in which each sensor follows a curve that ends at the failure.

    With r steps left, a sensor reads its centre + b + a * shape(r / tau), plus Gaussian noise. A unit keeps its mode,
    its time scale tau, and each sensor's baseline b and amplitude a for life.

    Parameters
    ----------
    scales : list
        The values of tau, in steps, evenly spaced in their logarithms.
    weights : list
        The probability of each mode.
    mean, cov : array
        For each mode, the joint normal distribution of log tau, the log life in steps, all b and then all a.
    centre, noise : list
        For each sensor that is used, a number near its observations, and the variance of its noise.
    shape : {"exponential", "linear", "power"}, default "exponential"
        At x = r / tau: exp(-x); 1 - x, but not below 0; or 1 / (1 + x).
    used : list of bool, optional
        For each of the histories' sensors, whether it is. By default all are.
    names : list, optional
        The labels of the modes. By default they count from 1.
    margins : optional
        What the first sensor's distance from the threshold says of the steps left. A fit to histories that have a
        threshold sets it.
    step, horizon, columns
        As for `SensorModel`.

    Examples
    --------
    >>> import numpy as np
    >>> from networks import Histories, PathModel
    >>> mean, cov = [np.log(5), np.log(20), 0, 10], np.diag([0.1, 0.04, 0.01, 0.01])
    >>> model = PathModel([5], [1], [mean], [cov], centre=[0], noise=[0.01])
    >>> wear = 10 * np.exp(-np.arange(20, 4, -1) / 5)
    >>> model.remaining_life(Histories.from_arrays([wear], failed=False)).median.tolist()
    [5.0]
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
    margins: Margins | None = None

    def __post_init__(self) -> None:
        check_choice("shape", self.shape, SHAPES)
        modes, sensors = len(self.weights), len(self.centre)
        traits = 2 + 2 * sensors
        used = np.ones(sensors) if self.used is None else shaped("used", self.used, len(self.used))
        for name, size in {"scales": len(self.scales), "weights": modes, "centre": sensors, "noise": sensors}.items():
            settle_array(self, name, size)
        settle_array(self, "mean", modes, traits)
        settle_array(self, "cov", modes, traits, traits)
        settle(self, used=used.astype(bool), names=tuple(self.names or range(1, modes + 1)))
        least = min(self.scales.min(), self.noise.min(), np.einsum("mii->mi", self.cov).min())
        if self.used.sum() != sensors or least <= 0:
            raise ModelError("a path model needs positive scales and variances, and a centre for each sensor used")

    @staticmethod
    def fit(histories: Histories, *, modes: int | None = None, shape: str | None = None) -> SensorFit[PathModel]:
        """Learn a model by EM, from the sensors that show wear.

        Parameters
        ----------
        histories : Histories
            Of sensors that give numbers, with two or more failed units of four steps or more.
        modes : int, optional
            Their number. By default those that the histories name, or else as the likelihood of held-out units says.
        shape : {"exponential", "linear", "power"}, optional
            By default the one that leaves the least noise.

        Returns
        -------
        SensorFit
            The `model`, with the `report` of EM and the `selection` of modes and shrinkages that were tried.

        Examples
        --------
        >>> from networks import Histories, PathModel, simulate_cracks
        >>> histories = Histories.from_table(simulate_cracks(5, seed=0), "reading", step=20)
        >>> PathModel.fit(histories, shape="exponential").model.used.tolist()
        [True]
        """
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

    @cached_property
    def _given_pace(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """By mode, the distribution of the coefficients given the log time scale and the log life."""
        return [given_leading(*prior, 2) for prior in zip(self.mean, self.cov, strict=True)]

    def _log_prior(self, longest: int) -> np.ndarray:
        """By mode, time scale and life from 0, less a constant for each mode."""
        paces = self._paces(longest)
        logs = np.array([log_leading(*prior, paces) for prior in zip(self.mean, self.cov, strict=True)]) - paces[..., 1]
        logs[:, :, 0] = -np.inf
        return logs

    def network(self) -> DBN:
        """The life of a new unit, as a network.

        Returns
        -------
        DBN
            With its `mode`, its `time scale`, the steps `left` and whether it has `failed`; and for each sensor its
            observation, baseline and amplitude.
        """
        self._cut_at(self._longest_life).warn()
        readings = [(f"sensor {place + 1}", 0) if is_used else None for place, is_used in enumerate(self.used)]
        net = self._network(self._longest_life)
        if self.margins is not None:
            mean, spread = self.margins.normal(np.arange(self._longest_life + 1))
            net.continuous("margin").define(Gaussian([net["left"]], mean, spread**2, fixed=True))
            explain(net, "margin", _MARGIN)
        return self._with_outlier_state(net, readings)

    def _cut_at(self, longest: int, age: int = 1) -> Cut:
        """Of units that have reached this age, whatever their observations."""
        middle, variance = self.mean[:, 1], self.cov[:, 1, 1]
        logs = middle + variance / 2 + log_ndtr((middle + variance - np.log([[longest], [age]])) / np.sqrt(variance))
        lost, whole = logsumexp(logs, axis=1, b=self.weights)
        return Cut("lives", longest, float(np.exp(lost - whole)), "horizon")

    def _network(self, longest: int) -> DBN:
        net = DBN("path model")
        mode = net.discrete("mode", self.names, module=DEGRADATION)
        scale = net.discrete("time scale", self.scales.tolist(), module=DEGRADATION)
        left = net.discrete("left", range(longest + 1), module=DEGRADATION)
        logs = self._log_prior(longest)
        mode.define(mode.prev, initial=self.weights)
        scale.define(scale.prev, initial=Table([mode], softmax(np.logaddexp.reduce(logs, axis=2), axis=1)))
        left.define(maximum(left.prev - 1, 0), initial=Table([mode, scale], softmax(logs, axis=2)))
        net.discrete("failed", [False, True], module=DEGRADATION).define(left == 0)
        self._declare_sensors(net, longest)
        return explained(net, _GLOSSARY)

    def _declare_sensors(self, net: DBN, longest: int) -> None:
        """`pace` and `traits` serve only at step 0, where they give the coefficients their joint distribution."""
        mode, scale, left = net["mode"], net["time scale"], net["left"]
        size = len(self.centre)
        pace, traits = net.continuous("pace", 2), net.continuous("traits", 2 * size)
        offsets, weights, covs = zip(*self._given_pace, strict=True)
        pace.define(np.zeros(2), initial=Gaussian([scale, left], self._paces(longest), 0.0, fixed=True))
        traits.define(np.zeros(2 * size), initial=Gaussian([mode, pace], offsets, covs, weights=weights))
        curves = SHAPES[self.shape](np.arange(longest + 1) / self.scales[:, None])
        design = np.stack([np.ones(curves.shape), curves], axis=-1)
        for place, name in enumerate(self._sensors):
            own = [net.continuous(f"{name}: {part}", module=DEGRADATION) for part in _COEFFICIENTS]
            for node, picked, meaning in zip(own, np.eye(2 * size)[place::size], _COEFFICIENTS.values(), strict=True):
                node.define(node.prev, initial=Gaussian([traits], 0.0, 0.0, weights=picked, fixed=True))
                explain(net, node.name, (node.name.capitalize(), HIDDEN, meaning))
            emission = Gaussian([scale, left, *own], self.centre[place], self.noise[place], weights=design, fixed=True)
            net.continuous(name).define(emission)
            explain(net, name, (name.capitalize(), OBSERVED, "What this sensor reads at this step."))

    @property
    def _sensors(self) -> list[str]:
        return [f"sensor {place + 1}" for place in np.flatnonzero(self.used)]

    @cached_property
    def _engine(self) -> Callable[[int], Engine]:
        """By the length of the countdown. Each is compiled once."""
        return cache(lambda longest: Engine(self._network(longest)))

    def _counter_for(self, histories: Histories) -> int:
        """A unit near the longest life gets a longer countdown."""
        check_age(histories, self.horizon)
        longest = self._longest_life
        while longest < 1.5 * histories.lengths.max():
            longest *= 2
        return longest

    def _evidence(self, histories: Histories) -> pd.DataFrame:
        if histories.labels or len(histories.columns) != len(self.used):
            raise EvidenceError(f"the model reads {len(self.used)} sensors, and the histories have {histories.columns}")
        frame = pd.DataFrame(histories.values[:, self.used], histories.grid, self._sensors)
        return frame.assign(failed=histories._failure_evidence)

    def _log_likelihoods(self, histories: Histories) -> np.ndarray:
        belief = self._engine(self._counter_for(histories)).filter(self._evidence(histories), "mode", at="last")
        return belief.log_likelihood_by_unit.to_numpy()

    def _curve_moments(self, history: Histories) -> tuple[np.ndarray, np.ndarray] | None:
        """Over quantiles of the posterior. A curve goes on past its failure along its tangent there."""
        if not self.used[0]:
            return None
        values = history.values[:, self.used] - self.centre
        candidates = Candidates.of(history, values, self.scales, self.shape, self._counter_for(history), _LIVES_DRAWN)
        cases = candidates.cases(self.noise, 1.0, np.array([-1]))
        draws = MixturePosterior(cases, NormalMixture(self.weights, self.mean, self.cov)).quantiles(_LIVES_DRAWN)
        steps = np.arange(len(values) + self._steps_ahead(history))[:, None]
        scaled = (np.exp(draws.traits[:, 1]) - steps) / np.exp(draws.traits[:, 0])
        curves = SHAPES[self.shape](np.maximum(scaled, 0)) - np.minimum(scaled, 0)
        design, own = np.stack([np.ones(curves.shape), curves], axis=-1), np.array([0, len(self.centre)])
        means = np.einsum("tdi,di->td", design, draws.traits[:, 2 + own])
        variances = np.einsum("tdi,dij,tdj->td", design, draws.covs[:, own][:, :, own], design)
        mean = means @ draws.shares
        return self.centre[0] + mean, (variances + (means - mean[:, None]) ** 2) @ draws.shares + self.noise[0]

    def _noise_variances(self) -> Any:
        variances = np.full(len(self.used), np.inf)
        variances[self.used] = self.noise
        return variances

    def _remaining_life(self, histories: Histories, rows: np.ndarray, rule: str, **options: Any) -> RemainingLife:
        evidence = self._evidence(histories)
        longest = self._counter_for(histories)
        horizon = options.get("horizon")
        with naming_records(histories):
            asked = {"at": histories.grid[rows], "horizon": None if self.margins else horizon}
            life = self._engine(longest).first_passage({"failed": True}, evidence, **asked)
        if self.margins is not None:
            weighed = self._with_margins(self.margins, life.probabilities.to_numpy(), histories, rows)
            life = RemainingLife.from_probabilities(weighed, life.method, horizon=horizon)
            life = approximate(life, "the latest distance from the threshold taken as further evidence")
        return self._cut_at(longest, max(histories.places[1][rows].max(), 1)).mark(life)

    def _with_margins(
        self, margins: Margins, by_curve: np.ndarray, histories: Histories, rows: np.ndarray
    ) -> np.ndarray:
        """By row, the distribution of the steps left. Some units leave their curves, which then tell only their age."""
        count = by_curve.shape[1]
        of_lives = self.weights @ softmax(self._log_prior(count - 2), axis=(1, 2)).sum(axis=1)
        by_age = np.append(of_lives, 0).take(histories.places[1][rows, None] + np.arange(count), mode="clip")
        by_age[:, 0] = 0
        by_age /= np.maximum(by_age.sum(axis=1, keepdims=True), np.finfo(float).tiny)
        with np.errstate(divide="ignore"):
            logs = np.log((1 - _OFF_CURVE) * by_curve + _OFF_CURVE * by_age)
        return softmax(logs + margins.log_likelihoods(histories, rows, count), axis=1)

    def _diagnose(self, histories: Histories, rows: np.ndarray) -> pd.DataFrame:
        """The state is only "working": the remaining life says the rest."""
        if len(self.names) == 1:
            return pd.DataFrame({"state": WORKING, "mode": [self.names[0]] * len(rows)})
        engine = self._engine(self._counter_for(histories))
        with naming_records(histories):
            belief = engine.filter(self._evidence(histories), "mode", at=histories.grid[rows])
        return pd.DataFrame({"state": WORKING, "mode": belief["mode"].idxmax(axis=1)})

    def _sample(self, steps: int, units: int, seed: Any) -> Histories:
        """Drawn from the network's own numbers, since a path through all its cells would be slow to list."""
        self._cut_at(self._longest_life).warn()
        random = generator(seed)
        prior = self.weights[:, None, None] * softmax(self._log_prior(self._longest_life), axis=(1, 2))
        cells = random.choice(prior.size, whole_number("units", units), p=prior.ravel())
        modes, scales, lives = np.unravel_index(cells, prior.shape)
        drawn = []
        for mode, scale, life in zip(modes, self.scales[scales], lives, strict=True):
            offset, weights, cov = self._given_pace[mode]
            traits = offset + weights @ np.log([scale, life]) + square_root(cov) @ random.standard_normal(len(cov))
            curve = SHAPES[self.shape](np.arange(life, -1, -1)[: whole_number("steps", steps)] / scale)
            mean = self.centre + np.column_stack([np.ones(len(curve)), curve]) @ traits.reshape(2, -1)
            drawn.append(np.full((len(curve), len(self.used)), np.nan))
            drawn[-1][:, self.used] = random.normal(mean, np.sqrt(self.noise))
        histories = Histories.from_arrays(drawn, failed=lives < steps, modes=[self.names[one] for one in modes], step=1)
        return replace(histories, step=self.step, times=histories.times * self.step)

    def describe(self) -> str:
        """The model in words.

        Returns
        -------
        str
            Its shape and sensors, each mode's time scale and life, and where lives are cut.
        """
        lines = [f"A path model with {self.shape} curves, on {self.used.sum()} of {len(self.used)} sensors."]
        if len(unused := np.flatnonzero(~self.used) + 1):
            lines.append(f"Left out, for little wear or for unsteady noise: number {', '.join(map(str, unused))}.")
        table = {"mode": self.names, "share": self.weights.round(2)}
        for place, name in enumerate(["time scale", "life"]):
            middle, spread = self.mean[:, place], 1.645 * np.sqrt(self.cov[:, place, place])
            ends = self.step * np.exp([middle, middle - spread, middle + spread]).T
            table[f"{name}: median (5% to 95%)"] = ["{:,.4g} ({:,.4g} to {:,.4g})".format(*own) for own in ends]
        beyond = self.weights @ ndtr((self.mean[:, 1] - np.log(self._longest_life)) / np.sqrt(self.cov[:, 1, 1]))
        cut = f"Lives are cut at {self._longest_life * self.step:,.6g}, which leaves out a share of {beyond:.1g}."
        return "\n".join([*lines, pd.DataFrame(table).to_string(index=False), cut])
