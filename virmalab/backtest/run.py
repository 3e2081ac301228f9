"""Fits models on some units and predicts others."""

from __future__ import annotations

import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from dbn_engine import DBNError, EvidenceError
from dbn_engine.errors import check_choice
from dbn_engine.files.storage import FilePath, make_folder, write_whole
from inference.arguments import whole_number
from networks import SensorModel
from networks.sensors.model import POSTERIOR
from virmalab.backtest.folds import folds_of
from virmalab.backtest.metrics import score
from virmalab.backtest.truth import read_truth
from virmalab.models.forecast import figures_of
from virmalab.models.kinds import KINDS
from virmalab.models.sensors import Recipe, lives_in_blocks
from virmalab.records.output import csv_text
from virmalab.records.sensors import SensorFormat
from virmalab.records.table import naming_file, texts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BASELINE = "age"


@dataclass(frozen=True, eq=False)
class Backtest:
    """`predictions` has a row for each model, unit and time, with the `truth` beside the figures of `predict`."""

    predictions: pd.DataFrame

    @staticmethod
    def run(
        data: FilePath,
        models: Sequence[str] | str = "hmm",
        *,
        test: FilePath | None = None,
        truth: FilePath | None = None,
        folds: int = 5,
        points: int = 50,
        cap: float | None = None,
        tolerance: float | None = None,
        **options: Any,
    ) -> Backtest:
        """The arguments are those of `virmalab backtest`. A model is a kind, which may name a rule: "hmm:decoded"."""
        rules = _rules(models)
        if truth is not None and test is None:
            raise DBNError("true remaining lives go with a test file")
        recipe, points = Recipe.of(list(rules), options), whole_number("points", points)
        layout, records = recipe.layout.settled(data)
        with naming_file(data):
            trials = list(folds_of(layout, records, folds)) if test is None else [(records, layout.read(test))]
        lives = None if truth is None else read_truth(truth, layout.unit, pd.Index(trials[0][1][layout.unit].unique()))
        tables = []
        for kind, (train, held_out) in tqdm(
            [(kind, trial) for kind in rules for trial in trials], "backtest", disable=None, leave=False
        ):
            with naming_file(data):
                model, own, _ = recipe.fit(kind, layout, train)
            for rule in rules[kind]:
                extra = {"tolerance": tolerance} if tolerance is not None and "tolerance" in model.rules[rule] else {}
                with naming_file(test or data):
                    table = _Trial(model, own, held_out, lives, points).predict(cap, rule, extra)
                tables.append(table.assign(model=kind if rule == POSTERIOR else f"{kind}:{rule}"))
        table = pd.concat(tables, ignore_index=True)
        return Backtest(table[["model", *table.columns[:-1]]])

    @cached_property
    def metrics(self) -> pd.DataFrame:
        """A row for each model."""
        scores = {name: score(own) for name, own in self.predictions.groupby("model", sort=False)}
        return pd.DataFrame.from_dict(scores, orient="index").rename_axis("model")

    def plot(self, model: str) -> Figure:
        from virmalab.backtest.plots import plot_predictions

        check_choice("model", model, list(self.metrics.index))
        return plot_predictions(self.predictions[self.predictions["model"] == model], model)

    def save(self, folder: FilePath) -> None:
        """Write metrics.csv, predictions.csv and a picture for each model."""
        tables = {"metrics.csv": self.metrics.reset_index(), "predictions.csv": self.predictions}
        files: dict[str, Any] = {name: csv_text(table) for name, table in tables.items()}
        for model in self.metrics.index:
            self.plot(model).savefig(picture := io.BytesIO(), format="png", dpi=120)
            files[f"{model.replace(':', '-')}.png"] = picture.getvalue()
        make_folder(folder)
        write_whole({Path(folder, name): content for name, content in files.items()})


def _rules(models: Sequence[str] | str) -> dict[str, list[str]]:
    """For each kind, the rules asked of it. The baseline is always there."""
    rules: dict[str, list[str]] = {}
    for kind, _, rule in (name.partition(":") for name in dict.fromkeys([*texts(models), BASELINE])):
        check_choice("model", kind, KINDS)
        check_choice("rule", rule or POSTERIOR, KINDS[kind].owner.rules)
        rules[kind] = list(dict.fromkeys([*rules.get(kind, ()), rule or POSTERIOR]))
    return rules


class _Trial:
    """Held-out records: predicted at each unit's last if their `lives` are given, and else along the failed ones."""

    def __init__(
        self, model: SensorModel, layout: SensorFormat, records: pd.DataFrame, lives: np.ndarray | None, points: int
    ) -> None:
        self.model, self.histories = model, layout.histories(records, to_failure=lives is None)
        histories = self.histories
        self.rows = histories.spread_rows(points) if lives is None else histories.ends
        if not len(self.rows):
            raise EvidenceError("no unit ran to failure, so give the true remaining lives with --truth")
        self.truth = histories.time_left(self.rows) if lives is None else lives
        starts = records.groupby(layout.unit, sort=False)[layout.time].min().to_numpy()
        self.ages = histories.times[self.rows] - starts[histories.places[0][self.rows]]

    def predict(self, cap: float | None, rule: str, options: dict[str, Any]) -> pd.DataFrame:
        truth, parts = np.minimum(self.truth, np.inf if cap is None else cap), list[pd.DataFrame]()
        for _, rows, life in lives_in_blocks(self.model, self.histories, self.rows, cap, rule, options):
            own = truth[sum(map(len, parts)) :][: len(rows)]
            parts.append(figures_of(life).assign(crps=life.crps(own)))
        table = pd.concat(parts).rename_axis(["unit", "time"]).reset_index()
        return table.assign(truth=truth, age=self.ages, life=self.ages + self.truth)
