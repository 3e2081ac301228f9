"""The load-dependent gamma process of Le (2015, section 3.3)."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from math import ceil
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from dbn_engine import DBN, EvidenceError, ModelError
from inference import Engine, RemainingLife
from inference.internal import Range, Uncertainty
from networks.fields import settle, settle_array, shaped
from networks.sensors.histories import Histories, Threshold
from networks.sensors.model import POSTERIOR, Figures, SensorFit, SensorModel, fitted_to
from networks.sensors.robust import fit_robustly
from networks.sensors.thresholds import check_one_sensor, usual_threshold
from networks.sensors.uncertainty import with_errors, without_errors
from networks.wear.gamma_grid import BLUR, NEAREST, SIZES, refine
from networks.wear.gamma_learning import Increments, first_level, learn, log_densities
from networks.wear.gamma_loads import known_loads, load_chain, load_codes, load_labels
from networks.wear.gamma_network import MARGIN, Grid
from networks.wear.gamma_queries import Queries
from networks.wear.suitability import with_lives_checked

GRID_TOLERANCE = 0.005
_MOST_CELLS = 4 * SIZES[-1]
_NUMBERS = ("first_mean", "first_sd", "noise", "grid_tolerance")


@dataclass(frozen=True, eq=False)
class GammaProcess(SensorModel):
    """A gamma process: wear that only grows, at a pace set by the load (Le 2015, section 3.3).

    In a time t under load i, the level moves toward the threshold by a gamma amount of shape `shape_rates[i]` * t and
    scale `scales[i]`. Its rule "posterior" for the remaining life follows the histories' plan of loads; "best" and
    "worst" keep to the load with the least, or the most, mean wear.

    Parameters
    ----------
    shape_rates, scales : float or list
        One of each for each load.
    threshold : Threshold or float
        The level at which a unit fails.
    loads : tuple, optional
        The labels of the loads. By default there is one load.
    first_mean, first_sd : float, default 0
        The normal distribution of a new unit's level.
    noise : float, default 0
        The variance of an observation's normal error.
    load_weights, load_transitions : list and matrix, optional
        For samples: the distribution of the first load, and the transition matrix. By default all loads are equally
        likely, and are kept.
    grid_tolerance : float, default 0.005
        The level is kept on the coarsest grid whose reliability is within this of the closed form.
    notes : tuple of str, optional
        What `describe` says about the fit.
    step, horizon, columns
        As for `SensorModel`.

    Examples
    --------
    >>> from networks import GammaProcess, Histories
    >>> model = GammaProcess(shape_rates=2, scales=0.25, threshold=10)
    >>> model.remaining_life(Histories.from_arrays([[0, 2.5, 5]], failed=False)).mean.round().tolist()
    [11.0]
    """

    shape_rates: Any
    scales: Any
    threshold: Threshold
    _: KW_ONLY
    loads: tuple[Any, ...] = ()
    first_mean: float = 0.0
    first_sd: float = 0.0
    noise: float = 0.0
    load_weights: Any = None
    load_transitions: Any = None
    grid_tolerance: float = GRID_TOLERANCE
    notes: tuple[str, ...] = ()
    rules: ClassVar[Mapping[str, tuple[str, ...]]] = dict.fromkeys((POSTERIOR, "best", "worst"), ("horizon",))

    def __post_init__(self) -> None:
        count = max(len(self.loads), 1)
        settle(self, **{name: float(shaped(name, getattr(self, name))) for name in _NUMBERS})
        settle(self, loads=tuple(label.item() if isinstance(label, np.generic) else label for label in self.loads))
        settle_array(self, "shape_rates", count)
        settle_array(self, "scales", count)
        settle_array(self, "load_weights", count, default=np.full(count, 1 / count))
        settle_array(self, "load_transitions", count, count, default=np.eye(count))
        settle(self, threshold=Threshold.seen_from(self.threshold, self.first_mean))
        if min(*self.shape_rates, *self.scales, self.grid_tolerance) <= 0 or min(self.noise, self.first_sd) < 0:
            raise ModelError("shape_rates, scales and grid_tolerance must be above 0, and noise and first_sd not below")
        if self.threshold.is_reached(self.first_mean):
            level = self.threshold.level
            raise ModelError(f"a new unit, at {self.first_mean:g}, is already past the threshold {level:g}")

    @staticmethod
    def fit(
        histories: Histories, *, noise: float | None = None, grid_tolerance: float = GRID_TOLERANCE
    ) -> SensorFit[GammaProcess]:
        """Learn a model by maximum likelihood, from the increments between observations.

        Parameters
        ----------
        histories : Histories
            Of one sensor, and of the loads if there are any. If they have no threshold, it is the median last
            observation of the units that failed.
        noise : float, optional
            The variance of an observation's error. By default it is estimated.
        grid_tolerance : float, default 0.005
            That of the model.

        Returns
        -------
        SensorFit
            The `model`, with the `report` of the optimiser.

        Examples
        --------
        >>> from networks import GammaProcess, Histories
        >>> histories = Histories.from_arrays([[0, 1.2, 1.9, 3.1, 4], [0, 0.7, 2.1, 2.9, 4]], threshold=4)
        >>> GammaProcess.fit(histories).model.rates.round(2).tolist()
        [1.0]
        """
        check_one_sensor(histories)
        if noise is not None and not (isinstance(noise, Real) and 0 <= noise < np.inf):
            raise EvidenceError(f"the noise must be a variance of 0 or more, not {noise!r}")
        result = fit_robustly(histories, lambda seen, _: _learn(seen, noise, grid_tolerance))
        return with_lives_checked(result, histories)

    def _moved(self, logs: np.ndarray) -> GammaProcess:
        """With these changes in the logarithms of the mean rates of wear, and of the scales."""
        faster, coarser = np.exp(logs).reshape(2, -1)
        return replace(self, shape_rates=self.shape_rates * faster / coarser, scales=self.scales * coarser)

    def _life_proxies(self) -> list[float]:
        return np.log(self.rates).tolist()

    def _life_moments(self, histories: Histories, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of a new unit under each load, by the central limit theorem, which needs no grid."""
        way, rates = abs(self.threshold.level - self.first_mean), self.rates * self.step
        return way / rates, (way * self.scales + self.first_sd**2) / rates**2

    def _figures(self) -> Figures:
        suffixes = [f" under load {label}" for label in self.loads] or [""]
        columns = {"shape rate": self.shape_rates, "scale": self.scales, "mean wear": self.rates}
        return {
            f"{name}{suffix}": (numbers[place], Range.POSITIVE)
            for place, suffix in enumerate(suffixes)
            for name, numbers in columns.items()
        }

    @property
    def labels(self) -> tuple[Any, ...]:
        """The labels of the network's `load`."""
        return self.loads or (1,)

    @property
    def rates(self) -> np.ndarray:
        """The mean wear in a unit of time, under each load."""
        return self.shape_rates * self.scales

    @property
    def grid_error(self) -> float:
        """The largest error of a reliability under a constant load, with at least a tenth of the way left."""
        return self._resolution[1]

    @property
    def width(self) -> float:
        """The width of a cell of the grid. A new unit starts at the centre of one."""
        return abs(self.threshold.level - self.first_mean) / (self._resolution[0] - 0.5)

    @property
    def reading_variance(self) -> float:
        """The variance of the network's `reading`: the noise, but no finer than the grid."""
        return max(self.noise, (BLUR * self.width) ** 2)

    @property
    def reads_finely(self) -> bool:
        """Whether one observation places the level as well as the grid can."""
        return self.noise <= (BLUR * self.width) ** 2

    @cached_property
    def _resolution(self) -> tuple[int, float]:
        scales = self.scales / abs(self.threshold.level - self.first_mean)
        cells, error = refine(self.shape_rates * self.step, scales, self.grid_tolerance)
        if error > self.grid_tolerance:
            warnings.warn(f"the finest grid has an error of {error:.2g}, above the tolerance", stacklevel=2)
        return cells, error

    def _grid(self, first_levels: Any = ()) -> Grid:
        """It reaches behind a new unit, and further for a unit that is first observed there."""
        behind = np.nanmax(self.threshold.sign * (self.first_mean - np.append(first_levels, self.first_mean)))
        usual = MARGIN * np.sqrt(self.first_sd**2 + self.reading_variance)
        extra = usual if behind <= usual / 2 else behind + usual
        if (count := self._resolution[0] + 8 * ceil(extra / self.width / 8)) > _MOST_CELLS:
            raise EvidenceError(f"levels lie up to {extra:g} behind {self.first_mean:g}, too far for the grid")
        return Grid(self, count)

    @cached_property
    def _kept(self) -> dict[int, Queries]:
        return {}

    def _queries(self, histories: Histories) -> Queries:
        check_one_sensor(histories)
        grid = self._grid(histories.values[self.reads_finely | (histories.places[1] == 0), 0])
        return self._kept.setdefault(grid.count, Queries(grid))

    def network(self) -> DBN:
        """The life of a new unit, as a network.

        Returns
        -------
        DBN
            With a root `load`, the `level` on its grid, whether the unit has `failed`, and its `reading`.
        """
        return self._with_outlier_state(self._grid().declare(self.load_weights))

    def _log_likelihoods(self, histories: Histories) -> np.ndarray:
        """That of the increments, as in a fit, and of the first level, which is a new unit's or any on the way."""
        check_one_sensor(histories)
        codes = known_loads(histories, self.loads)
        increments = Increments.of(histories, self.threshold.sign, codes, len(self.rates))
        logs = log_densities(increments, self.rates, self.scales, self.reading_variance)
        firsts = pd.Series(histories.values[:, 0]).groupby(histories.places[0]).first().to_numpy()
        way, spread = self.threshold.level - self.first_mean, np.sqrt(self.first_sd**2 + self.reading_variance)
        if_new = -(((firsts - self.first_mean) / spread) ** 2) / 2 - np.log(spread * np.sqrt(2 * np.pi))
        if_used = np.where(np.abs((firsts - self.first_mean) / way - 0.5) < 0.5, -np.log(abs(way)), -np.inf)
        of_firsts = np.where(np.isnan(firsts), 0.0, np.logaddexp(np.nan_to_num(if_new), if_used) - np.log(2))
        return of_firsts + np.bincount(increments.owners, logs, len(firsts))

    def _curve_moments(self, history: Histories) -> tuple[np.ndarray, np.ndarray]:
        """The filtered level; and after the last observation, its growth under the planned loads."""
        last = np.flatnonzero(~np.isnan(history.values[:, 0]))[-1]
        queries = self._queries(history)
        beliefs, levels = queries.beliefs(history, np.arange(last + 1)), queries.grid.levels
        mean = beliefs @ levels
        variance = (beliefs * (levels - mean[:, None]) ** 2).sum(axis=1)
        later = np.arange(last + 1, len(history.values) + self._steps_ahead(history))
        loads = known_loads(history, self.loads).take(later, mode="clip")
        wear = self.rates[loads] * self.step
        mean = np.append(mean, mean[-1] + self.threshold.sign * np.cumsum(wear))
        return mean, np.append(variance, variance[-1] + np.cumsum(wear * self.scales[loads])) + self.noise

    def _noise_variances(self) -> Any:
        return self.reading_variance

    def check(self) -> None:
        """Find any mistake in the parameters now, those of the loads included.

        Raises
        ------
        ModelError
            If they make no valid network.
        """
        self._switching_network()

    def _switching_network(self) -> DBN:
        return self._grid().declare(self.load_weights, self.load_transitions)

    def _sample(self, steps: int, units: int, seed: Any) -> Histories:
        """Loads change as in training."""
        return self._histories_of(Engine(self._switching_network()).sample(steps, units, seed=seed))

    def _histories_of(self, drawn: pd.DataFrame) -> Histories:
        """An observation on the wrong side of the threshold is mirrored, so that a history ends where its life does."""
        distance = (drawn["reading" if self.noise else "level"] - self.threshold.level).abs()
        reading = self.threshold.level + self.threshold.sign * distance.where(drawn["failed"] == 1, -distance)
        options = {"threshold": self.threshold, "load": "load" if self.loads else None}
        return Histories.from_sample(drawn.assign(reading=reading), ["reading"], self.step, **options)

    def _remaining_life(self, histories: Histories, rows: np.ndarray, rule: str, **options: Any) -> RemainingLife:
        if rule == POSTERIOR:
            loads = known_loads(histories, self.loads)
        else:
            loads = np.full(len(histories.values), self.rates.argmin() if rule == "best" else self.rates.argmax())
        return self._queries(histories).life(histories, rows, loads, options.get("horizon"))

    def _diagnose(self, histories: Histories, rows: np.ndarray) -> pd.DataFrame:
        queries = self._queries(histories)
        states = queries.grid.levels[queries.beliefs(histories, rows).argmax(axis=1)]
        modes = np.array([*self.labels, None], dtype=object)[load_codes(histories, self.loads)[rows]]
        return pd.DataFrame({"state": states, "mode": modes})

    def describe(self) -> str:
        """The model in words.

        Returns
        -------
        str
            The wear under each load, the noise, how it was fitted and the error of the grid.
        """
        names = [f"Under load {label}" for label in self.loads] or ["At all times"]
        loads = zip(names, self.shape_rates, self.scales, self.rates, strict=True)
        noise = f"have a noise of standard deviation {self.noise**0.5:.3g}" if self.noise else "are exact"
        lines = [
            f"A gamma process that {'falls' if self.threshold.falls else 'rises'} from {self.first_mean:.4g} "
            f"(standard deviation {self.first_sd:.2g}) to failure at {self.threshold.level:.4g}.",
            *("{}: shape rate {:.4g}, scale {:.4g}, mean wear {:.4g} a unit of time.".format(*one) for one in loads),
            f"Readings {noise}.",
            *self.notes,
            f"On a grid of {self._resolution[0]} cells the reliability is within {self.grid_error:.2g} of the "
            f"closed form (tolerance {self.grid_tolerance:g}), while {NEAREST:.0%} of the way is left.",
        ]
        return "\n".join(lines)


def _learn(histories: Histories, noise: float | None, grid_tolerance: float) -> SensorFit[GammaProcess]:
    threshold = usual_threshold(histories, histories.values[:, 0])
    labels = load_labels(histories)
    codes = known_loads(histories, labels)
    count = max(len(labels), 1)
    increments = Increments.of(histories, threshold.sign, codes, count)
    increments.check(labels)
    shape_rates, scales, noise, report, covariance = learn(increments, noise)
    learned = first_level(histories, noise) | load_chain(histories, codes, count) | fitted_to(histories)
    model = GammaProcess(shape_rates, scales, threshold, loads=labels, noise=noise, notes=report.notes, **learned)
    result = SensorFit(replace(model, grid_tolerance=grid_tolerance), replace(report, notes=()))
    if covariance is None:
        return without_errors(result, "the increments do not settle every shape rate and scale")
    return with_errors(result, histories, Uncertainty.of(covariance), result.model._moved)
