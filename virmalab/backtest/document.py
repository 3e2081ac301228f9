"""The findings of a backtest of sensors, and their report."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd
from scipy import stats

from virmalab.backtest.metrics import score
from virmalab.records.sensor_format import SensorFormat
from virmalab.reports.outlooks import Outlook, fleet_data, fleet_table, windows_for
from virmalab.reports.page import render_page

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass
class Glimpses:
    """What a backtest keeps for its report: by model, some units at one time each; and those units' records."""

    layout: SensorFormat
    cap: float | None
    step: float = 1
    outlooks: dict[str, list[Outlook]] = field(default_factory=dict)
    observations: dict[str, pd.DataFrame] = field(default_factory=dict)

    def add(self, other: Glimpses) -> None:
        self.step = other.step
        self.observations |= other.observations
        for model, outlooks in other.outlooks.items():
            self.outlooks.setdefault(model, []).extend(outlooks)


@dataclass(frozen=True, eq=False)
class SensorFindings:
    predictions: pd.DataFrame
    baseline: str
    glimpses: Glimpses

    @cached_property
    def metrics(self) -> pd.DataFrame:
        scores = {name: score(own) for name, own in self.predictions.groupby("model", sort=False)}
        return pd.DataFrame.from_dict(scores, orient="index").rename_axis("model")

    @property
    def summary(self) -> str:
        return self.metrics.T.to_string(float_format="{:,.5g}".format)

    def figure(self, model: str) -> Figure:
        from virmalab.backtest.plots import plot_predictions

        return plot_predictions(self.predictions[self.predictions["model"] == model], model)

    def files(self) -> dict[str, str]:
        return {"report.html": backtest_report(self.metrics, self.predictions, self.glimpses, self.baseline)}


def backtest_report(metrics: pd.DataFrame, predictions: pd.DataFrame, glimpses: Glimpses, baseline: str) -> str:
    ranked = metrics.sort_values("crps", kind="stable")
    windows = windows_for([outlook.row["truth"] for outlook in glimpses.outlooks[baseline]], glimpses.step)
    fleets = {model: fleet_table(glimpses.outlooks[model], windows) for model in ranked.index}
    return render_page(
        "backtest.html",
        "fleet.js",
        fleet_data(fleets.values(), glimpses.observations, glimpses.layout),
        title="Which model predicts best",
        models=ranked.reset_index().to_dict("records"),
        baseline=metrics.loc[baseline],
        lead=_lead(predictions, ranked.index[0], baseline),
        fleets=fleets,
        windows=windows,
        words=glimpses.layout.time_words,
        count=predictions["unit"].nunique(),
        is_followed=predictions.duplicated(["model", "unit"]).any(),
        cap=glimpses.cap,
    )


def _lead(predictions: pd.DataFrame, best: str, baseline: str) -> dict[str, Any]:
    """Units are the independent trials, so the lead is judged by their mean scores, pair by pair."""
    scores = predictions.groupby(["unit", "model"])["crps"].mean().unstack()
    gains = (scores[baseline] - scores[best]).dropna().round(12)
    return {
        "wins": int((gains > 0).sum()),
        "is_clear": len(gains) > 2 and gains.mean() > stats.t.ppf(0.975, len(gains) - 1) * gains.sem(),
    }
