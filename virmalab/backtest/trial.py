"""One fitted model on records that it never saw."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError
from networks import SensorModel
from networks.internal import POSTERIOR
from virmalab.models.forecast import figures_of
from virmalab.models.sensors import ROWS_AT_ONCE, Recipe
from virmalab.records.sensor_format import SensorFormat
from virmalab.records.sources import naming_file
from virmalab.reports.outlooks import Outlook

_GOLDEN_SHARE = 0.618033988749895


class Verdict(NamedTuple):
    by_model: dict[str, tuple[pd.DataFrame, list[Outlook]]]
    readings: dict[str, pd.DataFrame]
    step: float


@dataclass(frozen=True, eq=False)
class Judge:
    """What all the trials of a backtest share."""

    recipe: Recipe
    layout: SensorFormat
    lives: np.ndarray | None
    points: int
    shown: int
    cap: float | None
    margin: float | None

    def verdict(
        self, kind: str, rules: list[str], train: pd.DataFrame, test: pd.DataFrame, files: tuple[str, str]
    ) -> Verdict:
        with naming_file(files[0]):
            model, layout, _ = self.recipe.fit(kind, self.layout, train)
        with naming_file(files[1]):
            trial, by_model = Trial(model, layout, test, self.lives, self.points, self.shown), {}
            for rule in rules:
                is_taken = self.margin is not None and "margin" in model.rules[rule]
                options = {"margin": self.margin} if is_taken else {}
                by_model[kind if rule == POSTERIOR else f"{kind}:{rule}"] = trial.predict(self.cap, rule, options)
        return Verdict(by_model, trial.readings(), model.step)


class Trial:
    """Predicted at each unit's last record if their `lives` are given, and else along the failed ones.

    Up to `shown` units are kept for the report, each at one time.
    """

    def __init__(
        self,
        model: SensorModel,
        layout: SensorFormat,
        records: pd.DataFrame,
        lives: np.ndarray | None,
        points: int,
        shown: int,
    ) -> None:
        self.model, self.layout, self.records = model, layout, records
        histories = self.histories = layout.histories(records, to_failure=lives is None)
        self.rows = histories.spread_rows(points) if lives is None else histories.rows("last")[0]
        if not len(self.rows):
            raise EvidenceError("no unit ran to failure, so give the true remaining lives with --truth")
        self.truth = histories.time_left(self.rows) if lives is None else lives
        starts = records.groupby(layout.unit, sort=False)[layout.time].min().to_numpy()
        owners = histories.places[0][self.rows]
        self.ages = histories.times[self.rows] - starts[owners]
        units, firsts, counts = (part[: max(shown, 1)] for part in np.unique(owners, True, return_counts=True))
        self.shown = histories.units[units]
        shares_of_life = (units + 1) * _GOLDEN_SHARE % 1  # Young and old, as in a fleet.
        self._places = firsts + (counts * shares_of_life).astype(int)

    def predict(self, cap: float | None, rule: str, options: dict[str, Any]) -> tuple[pd.DataFrame, list[Outlook]]:
        """The table is capped, and what is kept for the report is not."""
        truth = np.minimum(self.truth, np.inf if cap is None else cap)
        scored, whole, laws = list[pd.DataFrame](), list[pd.DataFrame](), dict[int, pd.Series]()
        for part, rows in self.histories.blocks(self.rows, ROWS_AT_ONCE):
            life = self.model.remaining_life(part, at=rows, rule=rule, **options)
            done, chances, capped = sum(map(len, whole)), life.probabilities, life if cap is None else life.capped(cap)
            scored.append(figures_of(capped).assign(crps=capped.crps(truth[done:][: len(rows)])))
            whole.append(figures_of(life))
            laws |= {row: chances.iloc[row - done].copy() for row in self._places if 0 <= row - done < len(rows)}
        shown = self._table(whole, self.truth)
        histories = shown.set_index("time").groupby("unit")[["mean", "q05", "q95", "truth"]]
        kept = shown.loc[list(laws)].to_dict("index").items()
        outlooks = [Outlook(row, row["time"], laws[place], histories.get_group(row["unit"])) for place, row in kept]
        return self._table(scored, truth), outlooks

    def _table(self, parts: list[pd.DataFrame], truth: np.ndarray) -> pd.DataFrame:
        table = pd.concat(parts).rename_axis(["unit", "time"]).reset_index()
        return table.assign(truth=truth, age=self.ages, life=self.ages + self.truth)

    def readings(self) -> dict[str, pd.DataFrame]:
        units = self.records.set_index(self.layout.time).groupby(self.layout.unit)[list(self.layout.columns)]
        return {name: units.get_group(name) for name in self.shown}
