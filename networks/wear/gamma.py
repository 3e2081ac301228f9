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

from dbn_engine import DBN, EvidenceError, ModelError, Table
from inference import Engine, RemainingLife
from inference.internal import whole_number
from networks.fields import settle, shaped
from networks.sensors.histories import Histories, Threshold
from networks.sensors.model import POSTERIOR, SensorFit, SensorModel, fitted_to
from networks.sensors.thresholds import check_one_sensor, usual_threshold
from networks.wear.gamma_grid import BLUR, NEAREST, SIZES, refine
from networks.wear.gamma_learning import Increments, first_level, learn
from networks.wear.gamma_loads import known_loads, load_chain, load_codes, load_labels
from networks.wear.gamma_network import MARGIN, Grid
from networks.wear.gamma_queries import Queries

GRID_TOLERANCE = 0.005
_MOST_CELLS = 4 * SIZES[-1]
_NUMBERS = ("first_mean", "first_sd", "noise", "grid_tolerance")


@dataclass(frozen=True, eq=False)
class GammaProcess(SensorModel):
    """In a time t under load i, the level moves toward the threshold by a gamma amount of shape `shape_rates[i]` * t
    and scale `scales[i]`. A reading adds a normal error of variance `noise`.

    first_mean, first_sd: the normal law of a new unit's level.
    load_weights, load_transitions: the law of the first load and of each next one, for samples.
    grid_tolerance: the grid is the coarsest whose reliability is within this of the closed form.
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
        settle(
            self,
            loads=tuple(label.item() if isinstance(label, np.generic) else label for label in self.loads),
            shape_rates=shaped("shape_rates", self.shape_rates, count),
            scales=shaped("scales", self.scales, count),
            load_weights=shaped(
                "load_weights", np.full(count, 1 / count) if self.load_weights is None else self.load_weights, count
            ),
            load_transitions=shaped(
                "load_transitions",
                np.eye(count) if self.load_transitions is None else self.load_transitions,
                count,
                count,
            ),
        )
        if not isinstance(self.threshold, Threshold):
            settle(self, threshold=Threshold.seen_from(self.threshold, self.first_mean))
        if min(*self.shape_rates, *self.scales, self.grid_tolerance) <= 0 or min(self.noise, self.first_sd) < 0:
            raise ModelError("shape_rates, scales and grid_tolerance must be above 0, and noise and first_sd not below")
        if self.threshold.is_reached(self.first_mean):
            raise ModelError(
                f"a new unit, at {self.first_mean:g}, is already past the threshold {self.threshold.level:g}"
            )

    @staticmethod
    def fit(
        histories: Histories, *, noise: float | None = None, grid_tolerance: float = GRID_TOLERANCE
    ) -> SensorFit[GammaProcess]:
        """`noise` is the variance of a reading's error; by default it is estimated."""
        check_one_sensor(histories)
        if noise is not None and not (isinstance(noise, Real) and 0 <= noise < np.inf):
            raise EvidenceError(f"the noise must be a variance of 0 or more, not {noise!r}")
        threshold, labels = usual_threshold(histories, histories.values[:, 0]), load_labels(histories)
        codes, count = known_loads(histories, labels), max(len(labels), 1)
        increments = Increments.of(histories, threshold.sign, codes, count)
        increments.check(labels)
        shape_rates, scales, noise, report = learn(increments, noise)
        (mean, spread), (weights, transitions) = first_level(histories, noise), load_chain(histories, codes, count)
        model = GammaProcess(
            shape_rates,
            scales,
            threshold,
            loads=labels,
            first_mean=mean,
            first_sd=spread,
            noise=noise,
            load_weights=weights,
            load_transitions=transitions,
            grid_tolerance=grid_tolerance,
            notes=report.notes,
            **fitted_to(histories),
        )
        return SensorFit(model, replace(report, notes=()))

    @property
    def labels(self) -> tuple[Any, ...]:
        """Of the network's `load`."""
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
        """Of a cell. A new unit starts at the centre of one."""
        return abs(self.threshold.level - self.first_mean) / (self._resolution[0] - 0.5)

    @property
    def reading_variance(self) -> float:
        return max(self.noise, (BLUR * self.width) ** 2)

    @property
    def reads_finely(self) -> bool:
        """Whether one reading places the level as well as the grid can."""
        return self.noise <= (BLUR * self.width) ** 2

    @cached_property
    def _resolution(self) -> tuple[int, float]:
        scales = self.scales / abs(self.threshold.level - self.first_mean)
        cells, error = refine(self.shape_rates * self.step, scales, self.grid_tolerance)
        if error > self.grid_tolerance:
            warnings.warn(f"the finest grid has an error of {error:.2g}, above the tolerance", stacklevel=2)
        return cells, error

    def _grid(self, first_readings: Any = ()) -> Grid:
        """It reaches behind a new unit, and further for a unit that is first read there."""
        behind = np.nanmax(self.threshold.sign * (self.first_mean - np.append(first_readings, self.first_mean)))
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
        return self._grid().declare()

    def check(self) -> None:
        self._switching_network()

    def _switching_network(self) -> DBN:
        return self._grid().declare(
            lambda load: (Table([load.prev], self.load_transitions), self.load_weights.tolist())
        )

    def _sample(self, steps: int, units: int, seed: Any) -> Histories:
        """Loads change as in training."""
        return self._histories_of(Engine(self._switching_network()).sample(steps, units, seed=seed))

    def _histories_of(self, drawn: pd.DataFrame) -> Histories:
        """A reading on the wrong side of the threshold is mirrored, so that a history ends where its life does."""
        distance = (drawn["reading" if self.noise else "level"] - self.threshold.level).abs()
        reading = self.threshold.level + self.threshold.sign * distance.where(drawn["failed"] == 1, -distance)
        options = {"threshold": self.threshold, "load": "load" if self.loads else None}
        return Histories.from_sample(drawn.assign(reading=reading), ["reading"], self.step, **options)

    def _remaining_life(self, histories: Histories, rows: np.ndarray, rule: str, **options: Any) -> RemainingLife:
        horizon = None if options.get("horizon") is None else whole_number("horizon", options["horizon"], least=0)
        if rule == POSTERIOR:
            loads = known_loads(histories, self.loads)
        else:
            loads = np.full(len(histories.values), self.rates.argmin() if rule == "best" else self.rates.argmax())
        return self._queries(histories).life(histories, rows, loads, horizon)

    def _diagnose(self, histories: Histories, rows: np.ndarray) -> pd.DataFrame:
        queries, modes = self._queries(histories), np.array([*self.labels, None], dtype=object)
        states = queries.grid.levels[queries.beliefs(histories, rows).argmax(axis=1)]
        return pd.DataFrame({"state": states, "mode": modes[load_codes(histories, self.loads)[rows]]})

    def describe(self) -> str:
        names = [f"Under load {label}" for label in self.loads] or ["At all times"]
        laws = zip(names, self.shape_rates, self.scales, self.rates, strict=True)
        return "\n".join(
            [
                f"A gamma process that {'falls' if self.threshold.falls else 'rises'} from {self.first_mean:.4g} "
                f"(standard deviation {self.first_sd:.2g}) to failure at {self.threshold.level:.4g}.",
                *("{}: shape rate {:.4g}, scale {:.4g}, mean wear {:.4g} a unit of time.".format(*law) for law in laws),
                f"Readings have a noise of standard deviation {self.noise**0.5:.3g}."
                if self.noise
                else "Readings are exact.",
                *self.notes,
                f"On a grid of {self._resolution[0]} cells the reliability is within {self.grid_error:.2g} of the "
                f"closed form (tolerance {self.grid_tolerance:g}), while {NEAREST:.0%} of the way is left.",
            ]
        )
