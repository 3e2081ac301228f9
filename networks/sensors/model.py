"""The interface of every model of sensor readings."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import pandas as pd

from dbn_engine import DBN, EvidenceError
from dbn_engine.errors import suggest
from dbn_engine.files.storage import FilePath
from inference import Engine, FitReport, RemainingLife
from inference.arguments import whole_number
from networks.sensors.histories import Histories

FAILED = "failed"
POSTERIOR = "posterior"


@dataclass(frozen=True, eq=False)
class SensorModel(ABC):
    """Queries are asked `at` each unit's "last" record, at "every" record, or at some rows of the histories, and
    never use a later reading. A step lasts `step` in the records' unit of time. A life that is simulated is cut at
    `horizon` steps, which a fit sets to five times the longest history.
    """

    _: KW_ONLY
    step: float = 1
    horizon: int = 10_000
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
        rows, labels = self._rows(histories, at)
        life = self._remaining_life(histories, rows, rule, **options).ended(histories.has_failed[rows])
        return replace(life, units=labels, step=self.step)

    def diagnose(self, histories: Histories, *, at: Any = "last") -> pd.DataFrame:
        """The likeliest `state` and `mode`."""
        rows, labels = self._rows(histories, at)
        table = self._diagnose(histories, rows).set_axis(labels)
        return table.assign(state=table["state"].astype(object).where(~histories.has_failed[rows], FAILED))

    def sample(self, steps: int, units: int = 1, *, seed: Any = None) -> Histories:
        """New units, each watched until it fails or for so many steps."""
        return self._histories_of(Engine(self.network()).sample(steps, units, seed=seed))

    def _histories_of(self, drawn: pd.DataFrame) -> Histories:
        """From paths of the network, which by default has a `reading` and says when it has `failed`."""
        return Histories.from_sample(drawn, ["reading"], self.step, event="failed")

    def __getstate__(self) -> dict[str, Any]:
        """Compiled engines stay behind."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def check(self) -> None:
        """Find any mistake in the numbers now, and not at the first query."""
        self.network()

    @abstractmethod
    def network(self) -> DBN:
        """The life of a new unit."""

    def draw_states(self, path: FilePath | None = None, *, time_unit: str | None = None) -> str:
        """Draw the states, their mean stays and the jumps, as `DBN.draw` would. `time_unit` is that of the records."""
        from networks.diagrams import draw_sensor_model

        return draw_sensor_model(self, path, time_unit)

    def _rows(self, histories: Histories, at: Any) -> tuple[np.ndarray, pd.Index]:
        if not np.isclose(histories.step, self.step):
            raise EvidenceError(f"the histories have a step of {histories.step}, and the model {self.step}; give step=")
        return histories.rows(at)

    @abstractmethod
    def _remaining_life(self, histories: Histories, rows: np.ndarray, rule: str, **options: Any) -> RemainingLife:
        """In steps."""

    @abstractmethod
    def _diagnose(self, histories: Histories, rows: np.ndarray) -> pd.DataFrame: ...

    @abstractmethod
    def describe(self) -> str:
        """The model in words."""


def horizon_for(histories: Histories) -> int:
    return 5 * int(histories.lengths.max())


Fitted = TypeVar("Fitted", bound=SensorModel, covariant=True)


@dataclass(frozen=True, eq=False)
class SensorFit(Generic[Fitted]):
    """`selection` has a row for each setting that was tried, with its score: the lower the better."""

    model: Fitted
    report: FitReport | None = None
    selection: pd.DataFrame | None = None
