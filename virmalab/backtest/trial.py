"""One fitted model on records that it never saw."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError
from networks import SensorModel
from networks.internal import POSTERIOR
from virmalab.backtest.document import Glimpses
from virmalab.models.forecast import figures_of
from virmalab.models.sensors import ROWS_AT_ONCE, Recipe
from virmalab.records.sensor_format import SensorFormat
from virmalab.records.sources import naming_file
from virmalab.reports.outlooks import Outlook

_GOLDEN_SHARE = 0.618033988749895


@dataclass(frozen=True, eq=False)
class Judge:
    """What all the trials of a backtest share. Each keeps up to `shown` units for the report."""

    recipe: Recipe
    layout: SensorFormat
    lives: np.ndarray | None
    points: int
    shown: int
    cap: float | None
    margin: float | None

    def verdict(
        self, kind: str, rules: list[str], train: pd.DataFrame, test: pd.DataFrame, files: tuple[str, str]
    ) -> tuple[list[pd.DataFrame], Glimpses]:
        """For each rule, its table of predictions; and what the report shows of them."""
        with naming_file(files[0]):
            model, layout, _ = self.recipe.fit(kind, self.layout, train)
        tables = []
        with naming_file(files[1]):
            trial = _Trial(self, model, layout, test)
            glimpses = Glimpses(self.layout, self.cap, model.step, observations=trial.observations())
            for rule in rules:
                name = kind if rule == POSTERIOR else f"{kind}:{rule}"
                table, glimpses.outlooks[name] = trial.predict(rule)
                tables.append(table.assign(model=name))
        return tables, glimpses


class _Trial:
    """Predicts at each unit's last record if the true lives are given, and else along the failed ones."""

    def __init__(self, judge: Judge, model: SensorModel, layout: SensorFormat, records: pd.DataFrame) -> None:
        self.judge, self.model, self.layout, self.records = judge, model, layout, records
        histories = self.histories = layout.histories(records, to_failure=judge.lives is None)
        self.rows = histories.spread_rows(judge.points) if judge.lives is None else histories.rows("last")[0]
        if not len(self.rows):
            raise EvidenceError("no unit ran to failure, so give the true remaining lives with --truth")
        self.truth = histories.time_left(self.rows) if judge.lives is None else judge.lives
        starts = records.groupby(layout.unit, sort=False)[layout.time].min().to_numpy()
        owners = histories.places[0][self.rows]
        self.ages = histories.times[self.rows] - starts[owners]
        units, firsts, counts = (part[: max(judge.shown, 1)] for part in np.unique(owners, True, return_counts=True))
        self.shown = histories.units[units]
        shares_of_life = (units + 1) * _GOLDEN_SHARE % 1  # Young and old, as in a fleet.
        self._places = firsts + (counts * shares_of_life).astype(int)

    def predict(self, rule: str) -> tuple[pd.DataFrame, list[Outlook]]:
        """The table is capped, and what is kept for the report is not."""
        cap, margin = self.judge.cap, self.judge.margin
        options = {"margin": margin} if margin is not None and "margin" in self.model.rules[rule] else {}
        truth = np.minimum(self.truth, np.inf if cap is None else cap)
        scored, whole, kept = list[pd.DataFrame](), list[pd.DataFrame](), dict[int, pd.Series]()
        for part, rows in self.histories.blocks(self.rows, ROWS_AT_ONCE):
            life = self.model.remaining_life(part, at=rows, rule=rule, **options)
            capped = life if cap is None else life.capped(cap)
            done = sum(map(len, whole))
            scored.append(figures_of(capped).assign(crps=capped.crps(truth[done:][: len(rows)])))
            whole.append(figures_of(life))
            probabilities = life.probabilities
            kept |= {row: probabilities.iloc[row - done].copy() for row in self._places if 0 <= row - done < len(rows)}
        shown = self._table(whole, self.truth)
        histories = shown.set_index("time").groupby("unit")[["mean", "q05", "q95", "truth"]]
        places = shown.loc[list(kept)].to_dict("index").items()
        outlooks = [Outlook(row, row["time"], kept[place], histories.get_group(row["unit"])) for place, row in places]
        return self._table(scored, truth), outlooks

    def _table(self, parts: list[pd.DataFrame], truth: np.ndarray) -> pd.DataFrame:
        table = pd.concat(parts).rename_axis(["unit", "time"]).reset_index()
        return table.assign(truth=truth, age=self.ages, life=self.ages + self.truth)

    def observations(self) -> dict[str, pd.DataFrame]:
        units = self.records.set_index(self.layout.time).groupby(self.layout.unit)[list(self.layout.columns)]
        return {name: units.get_group(name) for name in self.shown}
