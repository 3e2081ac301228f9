"""The report of `predict`."""

import warnings
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from networks.internal import POSTERIOR
from virmalab.models.family import StoredModel
from virmalab.models.forecast import UNOBSERVED, Forecast
from virmalab.reports.outlooks import MOST_UNITS, Outlook, fleet_data, fleet_table, windows_for
from virmalab.reports.page import render_page


class FleetReport:
    """It watches forecasts go by, and keeps only the most urgent units."""

    def __init__(self, model: StoredModel, rule: str | None) -> None:
        self.model, self.rule = model, rule
        self.methods: dict[str, None] = {}
        self.cautions: dict[str, None] = {}
        self.outlooks: list[Outlook] = []
        self.observations: dict[str, pd.DataFrame] = {}
        self.lasts: list[pd.DataFrame] = []

    def watch(self, forecasts: Iterable[Forecast]) -> Iterator[Forecast]:
        coming = iter(forecasts)
        while forecast := self._noting_warnings(coming):
            self._add(forecast)
            yield forecast

    def _noting_warnings(self, forecasts: Iterator[Forecast]) -> Forecast | None:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            forecast = next(forecasts, None)
        for one in caught:
            if str(one.message) in self.cautions:
                continue
            if issubclass(one.category, UserWarning):
                self.cautions[str(one.message)] = None
            warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)
        return forecast

    def _add(self, forecast: Forecast) -> None:
        table = forecast.table()
        last = table.drop_duplicates("unit", keep="last")
        self.lasts.append(last)
        self.methods[forecast.life.method] = None
        bar = self.outlooks[-1].urgency[0] if len(self.outlooks) == MOST_UNITS else np.inf
        is_ranked = (last["mean"] != 0) & (last["basis"] != UNOBSERVED)
        urgent = last[is_ranked & ~(last["q05"] > bar)].sort_values(["q05", "mean"]).head(MOST_UNITS)
        probabilities = forecast.life.probabilities
        units = table.groupby("unit").indices
        figures = table[["mean", "q05", "q95"]].set_axis(forecast.times)
        for place, row in urgent.to_dict("index").items():
            history = figures.iloc[units[row["unit"]]]
            self.outlooks.append(Outlook(row, forecast.times[place], probabilities.iloc[place].copy(), history))
        self.outlooks = sorted(self.outlooks, key=lambda outlook: outlook.urgency)[:MOST_UNITS]
        kept = (outlook.row["unit"] for outlook in self.outlooks)
        self.observations = {
            name: self.observations[name] if name in self.observations else forecast.observations.xs(name, level=0)
            for name in kept
        }

    def render(self) -> str:
        last, layout = pd.concat(self.lasts), self.model.layout
        windows = windows_for(last["median"][last["mean"] != 0], layout.step or 1)
        rows = fleet_table(self.outlooks, windows)
        return render_page(
            "fleet.html",
            "fleet.js",
            fleet_data([rows], self.observations, layout),
            title="Remaining life of the fleet",
            rows=rows,
            windows=windows,
            words=layout.time_words,
            count=len(last),
            unobserved=last["unit"][(last["basis"] == UNOBSERVED) & (last["mean"] != 0)].tolist(),
            failed=last["unit"][last["mean"] == 0].tolist(),
            expected=sum(risks[0] for _, risks in rows),
            methods=list(self.methods),
            model=self.model,
            rule=None if self.rule == POSTERIOR else self.rule,
            cautions=list(self.cautions),
        )
