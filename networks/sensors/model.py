"""The interface of every model of sensor readings."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from math import isclose
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import pandas as pd

from dbn_engine import DBN, EvidenceError
from dbn_engine.internal import FilePath, deliberate_cap, suggest
from inference import Engine, FitReport, RemainingLife
from inference.internal import whole_number
from networks.sensors.checks import check_histories, warn_of_unobserved
from networks.sensors.histories import Histories

FAILED = "failed"
POSTERIOR = "posterior"


@dataclass(frozen=True, eq=False)
class SensorModel(ABC):
    """Queries are asked `at` each unit's "last" record, at "every" record, or at some rows of the histories, and
    never use a later reading. A step lasts `step` in the records' unit of time. A life that is simulated is cut at
    `horizon` steps, which a fit sets to five times the longest history.

    `columns` names the sensors, and histories are matched to them by name. Where either has no names, as with plain
    arrays, sensors go by position.
    """

    _: KW_ONLY
    step: float = 1
    horizon: int = 10_000
    columns: Sequence[str] = ()
    reads_sensors: ClassVar[bool] = True
    rules: ClassVar[Mapping[str, tuple[str, ...]]] = {POSTERIOR: ("horizon",)}
    """The ways to a remaining life, each with its options."""

    def remaining_life(
        self, histories: Histories, *, at: Any = "last", rule: str = POSTERIOR, **options: Any
    ) -> RemainingLife:
        """By default the posterior law. `rules` lists the papers' own ways, which may take further options."""
        if rule not in self.rules:
            raise EvidenceError(f"this model has no rule {rule!r}; {suggest(rule, self.rules)}")
        if extra := options.keys() - self.rules[rule]:
            raise EvidenceError(f"the option {min(extra)} does not go with the rule {rule}")
        if options.get("horizon") is not None:
            options["horizon"] = whole_number("horizon", options["horizon"])
        histories, rows, labels = self._read(histories, at)
        if self.reads_sensors:
            warn_of_unobserved(histories, rows)
        life = self._remaining_life(histories, rows, rule, **options).ended(histories.has_failed[rows])
        return replace(life, units=labels, step=self.step)

    def diagnose(self, histories: Histories, *, at: Any = "last") -> pd.DataFrame:
        """The likeliest `state` and `mode`."""
        histories, rows, labels = self._read(histories, at)
        if self.reads_sensors:
            warn_of_unobserved(histories, rows)
        table = self._diagnose(histories, rows).set_axis(labels)
        return table.assign(state=table["state"].astype(object).where(~histories.has_failed[rows], FAILED))

    def sample(self, steps: int, units: int = 1, *, seed: Any = None) -> Histories:
        """New units, each watched until it fails or for so many steps."""
        drawn = self._sample(steps, units, seed)
        return replace(drawn, columns=tuple(self.columns) or drawn.columns, is_named=bool(self.columns))

    def _sample(self, steps: int, units: int, seed: Any) -> Histories:
        return self._histories_of(Engine(self.network()).sample(steps, units, seed=seed))

    def _histories_of(self, drawn: pd.DataFrame) -> Histories:
        """From paths of the network, which by default has a `reading` and says when it has `failed`."""
        return Histories.from_sample(drawn, ["reading"], self.step, event="failed")

    def __getstate__(self) -> dict[str, Any]:
        """Compiled engines stay behind."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def check(self) -> None:
        """Find any mistake in the numbers now, and not at the first query."""
        with deliberate_cap():
            self.network()

    @abstractmethod
    def network(self) -> DBN:
        """The life of a new unit."""

    def draw_states(self, path: FilePath | None = None, *, time_unit: str | None = None) -> str:
        """Draw the states, their mean stays and the jumps, as `DBN.draw` would. `time_unit` is that of the records."""
        from networks.diagrams import draw_sensor_model

        return draw_sensor_model(self, path, time_unit)

    def _read(self, histories: Histories, at: Any = "last") -> tuple[Histories, np.ndarray, pd.Index]:
        """The way in for every query: the histories with the sensors in the model's order, and the rows asked for."""
        check_histories(histories)
        if not isclose(histories.step, self.step, rel_tol=1e-5):
            raise EvidenceError(
                f"the histories have a step of {histories.step}, and the model {self.step}; "
                f"make them with step={self.step}, from times in the model's unit"
            )
        return histories.with_columns(self.columns), *histories.rows(at)

    @abstractmethod
    def _remaining_life(self, histories: Histories, rows: np.ndarray, rule: str, **options: Any) -> RemainingLife:
        """In steps."""

    @abstractmethod
    def _diagnose(self, histories: Histories, rows: np.ndarray) -> pd.DataFrame: ...

    @abstractmethod
    def describe(self) -> str:
        """The model in words."""


def fitted_to(histories: Histories) -> dict[str, Any]:
    """The fields that every model takes from the histories that it is fitted to."""
    columns = histories.columns if histories.is_named else ()
    return {"step": histories.step, "horizon": 5 * int(histories.lengths.max()), "columns": columns}


Fitted = TypeVar("Fitted", bound=SensorModel, covariant=True)


@dataclass(frozen=True, eq=False)
class SensorFit(Generic[Fitted]):
    """`selection` has a row for each setting that was tried, with its score: the lower the better."""

    model: Fitted
    report: FitReport | None = None
    selection: pd.DataFrame | None = None
