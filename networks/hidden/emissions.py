"""What a sensor reads in each hidden state: a label, or a mixture of normal laws that may lean on earlier readings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from dbn_engine import DBN, Gaussian, Table, minimum, when
from dbn_engine.internal import Discrete, Label, as_numbers, check_choice
from networks.fields import settle, shaped
from networks.glossary import OBSERVED, explain

READING = "reading"
COVARIANCES = ("full", "diagonal", "tied")


@dataclass(frozen=True, eq=False)
class CategoricalReadings:
    """For each state, the probability of each label."""

    labels: Sequence[Label]
    probabilities: Any

    def __post_init__(self) -> None:
        settle(
            self, probabilities=shaped("probabilities", self.probabilities, len(self.probabilities), len(self.labels))
        )
        settle(self, labels=tuple(self.labels))

    @property
    def form(self) -> tuple:
        return len(self.probabilities), self.labels

    @staticmethod
    def declare(own: Sequence[Any], net: DBN, parents: list[Discrete], prior: float) -> None:
        table = Table(parents, _by_branch(own, "probabilities", parents), prior=prior)
        net.discrete(READING, own[0].labels).define(table)

    def learned(self, net: Any, branch: tuple[int, ...]) -> CategoricalReadings:
        return replace(self, probabilities=net[READING].law.to_array()[branch])


@dataclass(frozen=True, eq=False)
class GaussianReadings:
    """Arrays go by state, mixture component and sensor, and may leave out an axis of length 1.

    cov: matrices; or variances if `covariance` is "diagonal"; or one matrix for all if it is "tied".
    mixture: for each state, the weight of each component.
    lags: a matrix that adds the earlier readings to the mean: all sensors one step back, then two, and so on.
    opening: the mean and the variances of the first readings, which lack their lags.
    noise: a known variance that every sensor adds to `cov` (Chen et al. 2017, equation 33).
    """

    mean: Any
    cov: Any
    _: KW_ONLY
    covariance: str = "full"
    mixture: Any = None
    lags: Any = None
    opening: Any = None
    noise: float = 0.0

    def __post_init__(self) -> None:
        check_choice("covariance", self.covariance, COVARIANCES)
        mean = np.atleast_1d(as_numbers(self.mean, "mean"))
        mixture = (
            np.ones((len(mean), 1)) if self.mixture is None else np.atleast_2d(as_numbers(self.mixture, "mixture"))
        )
        rows, size = (len(mean), mixture.shape[1]), max(mean.size // mixture.size, 1)
        cov_shape = {"full": (*rows, size, size), "diagonal": (*rows, size), "tied": (size, size)}[self.covariance]
        lags = (
            np.zeros((*rows, size, 0)) if self.lags is None or not np.size(self.lags) else as_numbers(self.lags, "lags")
        )
        settle(
            self,
            mean=shaped("mean", mean, *rows, size),
            cov=shaped("cov", self.cov, *cov_shape),
            mixture=shaped("mixture", mixture, *rows),
            lags=shaped("lags", lags, *rows, size, lags.size // (mixture.size * size**2) * size),
            opening=shaped(
                "opening", [np.zeros(size), np.ones(size)] if self.opening is None else self.opening, 2, size
            ),
        )

    @property
    def size(self) -> int:
        return self.mean.shape[-1]

    @property
    def order(self) -> int:
        return self.lags.shape[-1] // self.size

    @property
    def form(self) -> tuple:
        return *self.lags.shape, self.covariance, self.noise

    @property
    def variances(self) -> np.ndarray:
        """By state, component and sensor, with the noise."""
        return np.einsum("smdd->smd", self._noisy_cov)

    @property
    def _noise(self) -> np.ndarray:
        return self.noise * (np.ones(1) if self.covariance == "diagonal" else np.eye(self.size))

    @property
    def _noisy_cov(self) -> np.ndarray:
        """With the noise, as a matrix for each state and component."""
        cov = self.cov + self._noise
        cov = cov[..., None] * np.eye(self.size) if self.covariance == "diagonal" else cov
        return np.broadcast_to(cov, (*self.mixture.shape, self.size, self.size))

    @staticmethod
    def declare(own: Sequence[Any], net: DBN, parents: list[Discrete], prior: float) -> None:
        """`own` has the readings of each branch, or only one where the parents leave out the branch."""
        first: GaussianReadings = own[0]
        switches, (mean, cov, lags) = (
            parents,
            (_by_branch(own, name, parents) for name in ("mean", "_noisy_cov", "lags")),
        )
        if first.mixture.shape[1] > 1:
            component = net.discrete("component", range(1, first.mixture.shape[1] + 1))
            component.define(Table(parents, _by_branch(own, "mixture", parents), prior=prior))
            switches = [*parents, component]
        else:
            mean, cov, lags = (part.squeeze(len(parents)) for part in (mean, cov, lags))
        reading = net.continuous(READING, first.size)
        earlier = [reading, *(net.continuous(f"{READING} {lag} back", first.size) for lag in range(1, first.order))]
        for newer, older in pairwise(earlier):
            older.define(newer.prev, initial=first.opening[0])
            explain(net, older.name, (older.name.capitalize(), OBSERVED, "An earlier reading, kept for the lags."))
        law = Gaussian(
            [*switches, *(one.prev for one in earlier[: first.order])],
            mean,
            cov,
            weights=lags if first.order else None,
            diagonal=first.covariance == "diagonal",
            tied=first.covariance == "tied",
            prior=prior,
            floor=first.noise,
        )
        opening = Gaussian([], *first.opening, fixed=True)
        if first.order > 1:
            seen = net.discrete("lags seen", range(first.order + 1))
            seen.define(minimum(seen.prev + 1, first.order), initial=0)
            reading.define(when(seen == first.order).then(law).otherwise(opening), initial=opening)
        else:
            reading.define(law, initial=opening if first.order else None)

    def learned(self, net: Any, branch: tuple[int, ...]) -> GaussianReadings:
        law = next(one for one in net[READING].law.walk() if isinstance(one, Gaussian))
        cov = law.cov[branch].reshape(*self.mixture.shape, self.size, self.size)
        forms = {"full": cov, "diagonal": np.einsum("smdd->smd", cov), "tied": cov[0, 0]}
        return replace(
            self,
            mean=law.mean[branch],
            cov=forms[self.covariance] - self._noise,
            mixture=net["component"].law.to_array()[branch] if "component" in net else None,
            lags=law.weights[branch],
        )


Readings = CategoricalReadings | GaussianReadings


def _by_branch(own: Sequence[Readings], name: str, parents: list[Discrete]) -> np.ndarray:
    return np.array([getattr(one, name) for one in own]) if len(parents) > 1 else getattr(own[0], name)
