"""The emission distributions of hidden states: categorical, or Gaussian mixtures that may be autoregressive."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import DBN, EvidenceError, Gaussian, Table, minimum, when
from dbn_engine.internal import Discrete, Label, as_floats, check_choice
from inference.internal import Range
from networks.fields import settle, settle_array, shaped
from networks.glossary import OBSERVED, explain
from networks.sensors.histories import Histories
from networks.sensors.model import Figures

READING = "reading"
COVARIANCES = ("full", "diagonal", "tied")


@dataclass(frozen=True, eq=False)
class CategoricalReadings:
    """Categorical emissions, for one sensor that gives labels.

    Parameters
    ----------
    labels : list
        What the sensor can give.
    probabilities : matrix
        The emission matrix: for each state, the probability of each label.

    Examples
    --------
    >>> from networks import HMM, CategoricalReadings
    >>> noise = CategoricalReadings(["quiet", "loud"], [[0.9, 0.1], [0.3, 0.7]])
    >>> HMM([1, 0], [[0.9, 0.1], [0, 1]], noise).network()["reading"].labels
    ('quiet', 'loud')
    """

    labels: Sequence[Label]
    probabilities: Any

    def __post_init__(self) -> None:
        settle_array(self, "probabilities", len(self.probabilities), len(self.labels))
        settle(self, labels=tuple(self.labels))

    @property
    def form(self) -> tuple:
        """What the branches of one model must agree in: the number of states, and the labels."""
        return len(self.probabilities), self.labels

    @staticmethod
    def declare(own: Sequence[Any], net: DBN, parents: list[Discrete], prior: float) -> None:
        table = Table(parents, _by_branch(own, "probabilities", parents), prior=prior)
        net.discrete(READING, own[0].labels).define(table)

    def learned(self, net: Any, branch: tuple[int, ...]) -> CategoricalReadings:
        """These emissions with the values that EM gave them.

        Parameters
        ----------
        net : FittedDBN
            From `inference.fit` on the model's network.
        branch : tuple of int
            The position of the branch; empty where the branches share their emissions.

        Returns
        -------
        CategoricalReadings
            With the same labels.
        """
        return replace(self, probabilities=net[READING].law.to_array()[branch])

    def _evidence(self, histories: Histories) -> dict[str, Any]:
        if not (histories.labels and set(histories.labels) <= set(self.labels)):
            raise _mismatch(f"the labels {self.labels}", histories)
        places = np.array([*map(self.labels.index, histories.labels), -1])
        codes = places[np.nan_to_num(histories.values[:, 0], nan=-1).astype(int)]
        return {READING: pd.Categorical.from_codes(codes, list(self.labels))}

    def _in_words(self) -> str:
        return f"one of {len(self.labels)} labels"

    def _typical(self) -> Any:
        """By state, the likeliest label."""
        return [self.labels[code] for code in self.probabilities.argmax(axis=1)]

    def _figures(self, suffix: str) -> Figures:
        return {
            f"probability of {label!r} in state {state}{suffix}": (probability, Range.PROBABILITY)
            for state, row in enumerate(self.probabilities, 1)
            for label, probability in zip(self.labels, row, strict=True)
        }


@dataclass(frozen=True, eq=False)
class GaussianReadings:
    """Gaussian emissions, which may be Gaussian mixtures, and may be autoregressive.

    Arrays go by state, mixture component and sensor, and may leave out an axis of length 1.

    Parameters
    ----------
    mean : array
        The means; with `lags`, the intercepts.
    cov : array
        Covariance matrices; or variances if `covariance` is "diagonal"; or one matrix for all if it is "tied".
    covariance : {"full", "diagonal", "tied"}, default "full"
        The form of `cov`, which learning keeps.
    mixture : matrix, optional
        For each state, the weight of each component. By default there is one.
    lags : array, optional
        The autoregressive coefficients. For each state and component, a matrix that adds the earlier observations to
        the mean: all sensors one step back, then two, and so on.
    opening : two lists, optional
        The means and the variances of the first observations, which lack their lags. By default 0 and 1.
    noise : float, default 0
        A known variance that every sensor adds to `cov` (Chen et al. 2017, equation 33).

    Examples
    --------
    >>> from networks import GaussianReadings
    >>> GaussianReadings(mean=[[59, 62], [70, 80]], cov=[[1, 1], [4, 9]], mixture=[[0.5, 0.5], [0.8, 0.2]]).mean.shape
    (2, 2, 1)
    >>> GaussianReadings(mean=[0.1, 0.5], cov=[1, 1], lags=[1.0, 1.02]).order
    1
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
        mean = np.atleast_1d(as_floats(self.mean, "mean"))
        mixture = np.ones((len(mean), 1)) if self.mixture is None else as_floats(self.mixture, "mixture")
        rows = (len(mean), np.atleast_2d(mixture).shape[1])
        size = max(mean.size // mixture.size, 1)
        cov_shape = {"full": (*rows, size, size), "diagonal": (*rows, size), "tied": (size, size)}[self.covariance]
        has_lags = self.lags is not None and np.size(self.lags)
        lags = as_floats(self.lags, "lags") if has_lags else np.zeros((*rows, size, 0))
        settle_array(self, "mean", *rows, size)
        settle_array(self, "cov", *cov_shape)
        settle_array(self, "mixture", *rows, default=mixture)
        settle(self, lags=shaped("lags", lags, *rows, size, lags.size // (mixture.size * size**2) * size))
        settle_array(self, "opening", 2, size, default=[np.zeros(size), np.ones(size)])

    @property
    def size(self) -> int:
        """The number of sensors."""
        return self.mean.shape[-1]

    @property
    def order(self) -> int:
        """The autoregressive order: how many earlier observations enter the mean."""
        return self.lags.shape[-1] // self.size

    @property
    def form(self) -> tuple:
        """What the branches of one model must agree in: the sizes, the form of covariance and the noise."""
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
        """`own` has the emissions of each branch, or only one where the parents leave out the branch."""
        first: GaussianReadings = own[0]
        switches = parents
        mean, cov, lags = (_by_branch(own, name, parents) for name in ("mean", "_noisy_cov", "lags"))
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
        emission = Gaussian(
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
            reading.define(when(seen == first.order).then(emission).otherwise(opening), initial=opening)
        else:
            reading.define(emission, initial=opening if first.order else None)

    def learned(self, net: Any, branch: tuple[int, ...]) -> GaussianReadings:
        """These emissions with the values that EM gave them.

        Parameters
        ----------
        net : FittedDBN
            From `inference.fit` on the model's network.
        branch : tuple of int
            The position of the branch; empty where the branches share their emissions.

        Returns
        -------
        GaussianReadings
            Of the same form.
        """
        # With several lags, the CPD is a choice between the emission and the opening.
        emission = net[READING].law.outcomes[0] if self.order > 1 else net[READING].law
        cov = emission.cov[branch].reshape(*self.mixture.shape, self.size, self.size)
        forms = {"full": cov, "diagonal": np.einsum("smdd->smd", cov), "tied": cov[0, 0]}
        cov = forms[self.covariance] - self._noise
        mixture = net["component"].law.to_array()[branch] if "component" in net else None
        return replace(self, mean=emission.mean[branch], cov=cov, mixture=mixture, lags=emission.weights[branch])

    def _evidence(self, histories: Histories) -> dict[str, Any]:
        if histories.labels or self.size != len(histories.columns):
            raise _mismatch(f"{self.size} sensors", histories)
        return {f"{READING}[{place}]": column for place, column in enumerate(histories.values.T)}

    def _in_words(self) -> str:
        parts = self.mixture.shape[1]
        family = "normal" if parts == 1 else f"Gaussian mixtures of {parts} components"
        return f"{family}, autoregressive of order {self.order}" if self.order else family

    def _first_sensor(self) -> list[np.ndarray]:
        """By state, its mean; and with lags, its weight on its own last value."""
        parts = [self.mean[:, :, 0], self.lags[:, :, 0, 0]] if self.order else [self.mean[:, :, 0]]
        return [(self.mixture * part).sum(axis=1) for part in parts]

    def _figures(self, suffix: str) -> Figures:
        return {
            f"{name} state {state}{suffix}": (number, Range.REAL)
            for name, numbers in zip(("reading of", "weight on the last in"), self._first_sensor(), strict=False)
            for state, number in enumerate(numbers, 1)
        }

    def _typical(self) -> Any:
        if not self.order:
            return self._first_sensor()[0]
        means, gains = self._first_sensor()
        more = " + ..." if self.lags.shape[-1] > 1 else ""
        return [f"{mean:.4g} {gain:+.4g} x last{more}" for mean, gain in zip(means, gains, strict=True)]


Readings = CategoricalReadings | GaussianReadings


def _by_branch(own: Sequence[Readings], name: str, parents: list[Discrete]) -> np.ndarray:
    return np.array([getattr(one, name) for one in own]) if len(parents) > 1 else getattr(own[0], name)


def _mismatch(wanted: str, histories: Histories) -> EvidenceError:
    return EvidenceError(f"the model reads {wanted}, and the histories have {histories.labels or histories.columns}")
