"""Starting models for EM, from first guesses at each observation's state and each unit's branch."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import Gamma
from dbn_engine.internal import FAMILIES, Duration, check_choice
from inference.internal import whole_number
from networks.fields import settle
from networks.hidden.emissions import COVARIANCES, CategoricalReadings, GaussianReadings, Readings
from networks.hidden.model import HMM, HSMM
from networks.sensors.histories import Histories
from networks.sensors.kmeans import cluster

_LEAST_WEIGHT = 10


@dataclass(frozen=True)
class ModelSpec:
    """The settings of a model that EM does not learn."""

    states: int
    components: int = 1
    branches: int = 1
    topology: str = "left-right"
    covariance: str = "full"
    order: int = 0
    noise: float = 0.0
    shared_readings: bool = True

    def __post_init__(self) -> None:
        for name, least in {"states": 1, "components": 1, "branches": 1, "order": 0}.items():
            settle(self, **{name: whole_number(name, getattr(self, name), least)})
        check_choice("topology", self.topology, ("left-right", "ergodic"))
        check_choice("covariance", self.covariance, COVARIANCES)


def first_models(histories: Histories, spec: ModelSpec) -> Iterator[HMM]:
    """One from equal shares of each life, and for numbers one from clusters of observations, in their order in time."""
    owners, steps = histories.places
    typical = np.median(histories.lengths[histories.failed]) if histories.failed.any() else 0
    lives = np.where(histories.failed, histories.lengths, np.maximum(histories.lengths, typical))
    progress = (steps + 0.5) / lives[owners]
    yield _from_states(histories, spec, (progress * spec.states).astype(int))
    if histories.labels is None and spec.states > 1:
        yield _from_states(histories, spec, _ordered_clusters(_imputed(histories), spec.states, progress))
    elif spec.topology == "ergodic":
        codes = np.nan_to_num(histories.values[:, 0]).astype(int)
        yield _from_states(histories, spec, codes * spec.states // len(histories.labels or [0]) % spec.states)


def _ordered_clusters(points: np.ndarray, count: int, key: np.ndarray) -> np.ndarray:
    """Each point's cluster, with the clusters numbered in the order of their mean `key`."""
    groups = cluster(points, count)
    means = np.bincount(groups, key, count) / np.maximum(np.bincount(groups, minlength=count), 1)
    return np.argsort(np.argsort(means))[groups]


def _imputed(histories: Histories) -> np.ndarray:
    table = pd.DataFrame(histories.values)
    return table.groupby(histories.places[0]).ffill().fillna(table.mean()).fillna(0.0).to_numpy()


def _from_states(histories: Histories, spec: ModelSpec, states: np.ndarray) -> HMM:
    size = spec.states
    leaving = 1 / np.maximum(np.bincount(states, minlength=size) / len(histories.units), 1.5)
    if spec.topology == "ergodic":
        leaving = np.maximum(leaving, 0.05)
        transitions = np.diag(1 - leaving) + leaving[:, None] / size
        can_fail = np.ones(size)
    else:
        transitions = np.diag(np.append(1 - leaving[:-1], 1)) + np.diag(leaving[:-1], 1)
        can_fail = np.append(np.full(size - 1, 0.01), 1)
    start = np.bincount(states[histories.places[1] == 0], minlength=size) + 0.1
    hazard = can_fail * np.minimum(leaving, 0.5) * histories.failed.any()
    emissions = _first_emissions(histories, spec, states)
    return HMM(start / start.sum(), transitions, emissions, hazard=hazard, step=histories.step)


def _first_emissions(histories: Histories, spec: ModelSpec, states: np.ndarray) -> Readings:
    if histories.labels is None:
        return _gaussians(histories, spec, states)
    seen = ~np.isnan(histories.values[:, 0])
    counts = np.zeros((spec.states, len(histories.labels)))
    np.add.at(counts, (states[seen], histories.values[seen, 0].astype(int)), 1)
    counts += 0.1 * counts.mean() + 0.1
    return CategoricalReadings(histories.labels, counts / counts.sum(axis=1, keepdims=True))


def _gaussians(histories: Histories, spec: ModelSpec, states: np.ndarray) -> Readings:
    """All states start with the same lags and the same covariance."""
    values = _imputed(histories)
    opens = histories.places[1] < spec.order
    lags, left = _autoregression(values, opens, spec.order)
    rows = (spec.states, spec.components)
    mean = np.tile(left.mean(axis=0), (*rows, 1))
    states = states[~opens]
    parts = np.zeros(len(left), dtype=int)
    for state in np.unique(states):
        own = states == state
        parts[own] = cluster(left[own], spec.components) if spec.components > 1 else 0
        for part in np.unique(parts[own]):
            mean[state, part] = left[own & (parts == part)].mean(axis=0)
    distances = left - mean[states, parts]
    variances = histories.local_variances
    widening = 0.01 * np.minimum(left.var(axis=0), variances) + 1e-6 * variances
    cov = distances.T @ distances / len(left) + np.diag(widening)
    forms = {"full": np.tile(cov, (*rows, 1, 1)), "diagonal": np.tile(np.diag(cov), (*rows, 1)), "tied": cov}
    firsts = values[histories.places[1] < max(spec.order, 1)]
    return GaussianReadings(
        mean,
        forms[spec.covariance],
        covariance=spec.covariance,
        mixture=np.full(rows, 1 / spec.components),
        lags=np.tile(lags, (*rows, 1, 1)),
        opening=[firsts.mean(axis=0), firsts.var(axis=0) + 0.01 * variances],
        noise=spec.noise,
    )


def was_too_wide(start: Readings, learned: Readings, histories: Histories) -> bool:
    """Whether the start, as one observation, makes up a tenth of some state's variance.

    A state that has shrunk far below the sensor's noise sits on one repeated value, and needs its prior.
    """
    if not (isinstance(start, GaussianReadings) and isinstance(learned, GaussianReadings)):
        return False
    weight = max(_LEAST_WEIGHT, len(histories.values) / start.mixture.size / 10)
    is_noisy = learned.variances > histories.noise_variances / 10
    return bool((is_noisy & (start.variances > weight * learned.variances)).any())


def _autoregression(values: np.ndarray, opens: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The lags of one regression for all states, and what they leave of the observations that have them."""
    earlier = np.hstack([values[:, :0], *(np.roll(values, lag, axis=0) for lag in range(1, order + 1))])[~opens]
    centred = earlier - earlier.mean(axis=0)
    units = np.where(centred.any(axis=0), centred.std(axis=0), 1.0)
    lags = np.linalg.lstsq(centred / units, values[~opens] - values[~opens].mean(axis=0))[0].T / units
    return lags, values[~opens] - earlier @ lags.T


def first_modes(histories: Histories, count: int) -> tuple[list[Any], np.ndarray]:
    """The names of the modes, and each unit's number among them or -1.

    Unless the histories name them, they are clusters of the failed units by life and mean observation (Le 2015,
    5.4.2.3), shortest first.
    """
    if count > 1 and histories.known_modes[0]:
        return histories.known_modes
    means = pd.DataFrame(_imputed(histories)).groupby(histories.places[0]).mean().to_numpy()
    known = histories.failed if histories.failed.sum() >= count else np.ones(len(means), dtype=bool)
    lives = np.log(histories.lengths[known])
    # Life is given as many columns as all the sensors have, twice over.
    points = np.column_stack([np.tile(lives, (2 * means.shape[1], 1)).T, means[known]])
    modes = np.full(len(means), -1)
    modes[known] = _ordered_clusters(points, count, lives)
    return list(range(1, count + 1)), modes


def with_branches(model: HMM, histories: Histories, modes: np.ndarray, count: int) -> list[HMM]:
    """Copies of one model, each sped up to the lives of its own units."""
    branches = []
    for mode in range(count):
        lives = histories.lengths[modes == mode]
        speed = histories.lengths[modes >= 0].mean() / lives.mean() if len(lives) else 1.0
        leaving = 1 - np.diag(model.transitions)
        factors = np.minimum(speed, 0.9 / np.maximum(leaving, 0.1))
        transitions = model.transitions * factors[:, None] + np.diag(1 - factors)
        hazard = np.minimum(model.hazard * speed, 0.9)
        branches.append(replace(model, transitions=transitions.clip(0), hazard=hazard))
    return branches


def _visits(model: HMM, histories: Histories) -> tuple[np.ndarray, ...]:
    """By unit and state: the probability of starting there, the number of sojourns seen to end, and the time spent."""
    smoothed = model.probabilities(histories, at=np.arange(len(histories.values)), smooth=True).to_numpy()
    later = np.roll(smoothed, -1, axis=0)
    later[histories.ends] = smoothed[histories.ends] * ~histories.failed[:, None]
    ended = np.add.reduceat(np.maximum(smoothed - later, 0), histories._firsts)
    return smoothed[histories._firsts], ended, np.add.reduceat(smoothed, histories._firsts)


def with_sojourns(model: HMM, histories: Histories, modes: np.ndarray, count: int, family: str) -> tuple[list, float]:
    """For each mode, an HSMM with the same ways out and the sojourn times of its own units; and the longest seen."""
    visits = _visits(model, histories)
    longest = 3 * int(histories.lengths.max())
    moves = model.transitions * (1 - np.eye(len(model.start))) * (1 - model.hazard)[:, None]
    onwards = moves.sum(axis=1, keepdims=True)
    leaving = np.maximum(onwards[:, 0] + model.hazard, 1 / longest)
    transitions = np.divide(moves, onwards, out=np.eye(len(moves)), where=onwards > 0)
    hazard = np.where(onwards[:, 0] > 0, model.hazard / leaving, model.hazard > 0).clip(0, 1)
    shared = {"transitions": transitions, "hazard": hazard, "step": model.step, "longest_stay": longest}
    branches = []
    for mode in range(count):
        starts, ended, times = (part[(modes == mode) | (count == 1)] for part in visits)
        start = starts.sum(axis=0) + model.start
        mean = (times.sum(axis=0) + 1 / leaving) / (ended.sum(axis=0) + 1)
        scatter = (ended * (times / np.maximum(ended, 0.5) - mean) ** 2).sum(axis=0)
        variance = (scatter + mean**2) / (ended.sum(axis=0) + 1)
        sojourn = [_with_moments(family, *moments) for moments in zip(mean, variance, strict=True)]
        branches.append(HSMM(start / start.sum(), sojourn, model.readings, **shared))
    return branches, visits[-1].max()


def _with_moments(family: str, mean: float, variance: float) -> Duration:
    """Rounding up to whole steps adds half a step to the mean."""
    mean = max(mean - 0.5, 0.5)
    return Gamma(variance / mean, mean**2 / variance) if family == "gamma" else FAMILIES[family].around(mean)
