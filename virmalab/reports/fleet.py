"""The units that a report shows one by one, and the report of `predict`."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from networks.internal import POSTERIOR
from virmalab.models.forecast import UNOBSERVED, Forecast
from virmalab.records.clock import time_words
from virmalab.reports.page import numbers, render_page, thinned

if TYPE_CHECKING:
    from virmalab.models.model import Model

MOST_UNITS = 500
_LAW_POINTS, _MOST_POINTS, _LEAST_POINTS, _MOST_NUMBERS = 100, 250, 30, 400_000


@dataclass(frozen=True, eq=False)
class Outlook:
    """A unit at one time: its `row` of the table, the `chances` of each remaining life, and its other predictions."""

    row: dict[str, Any]
    time: float
    chances: pd.Series
    history: pd.DataFrame

    def risk(self, window: float) -> float:
        return min(self.chances[self.chances.index <= window * (1 + 1e-9)].sum(), 1.0)

    @property
    def urgency(self) -> tuple[float, float]:
        return tuple(np.nan_to_num([self.row["q05"], self.row["mean"]], nan=np.inf))

    def as_data(self) -> dict[str, Any]:
        """The law is listed at even gaps, up to where little is left."""
        so_far = self.chances.cumsum()
        end = min(np.searchsorted(so_far, 0.998 * so_far.iloc[-1]) + 2, len(so_far))
        law = so_far.iloc[: end + (gap := -(-end // _LAW_POINTS)) : gap]
        history = self.history.iloc[thinned(len(self.history), _LAW_POINTS)]
        figures = {name: numbers([self.row.get(name, np.nan)])[0] for name in ("mean", "truth")}
        return {
            "name": self.row["unit"],
            "time": float(self.time),
            "law": {"x": numbers(law.index), "y": numbers(law, 5), "step": float(so_far.index[:2].max())},
            "history": {"x": numbers(history.index, 12)} | {name: numbers(history[name], 4) for name in history},
            **figures,
        }


def fleet_table(outlooks: Iterable[Outlook], windows: Sequence[float]) -> list[tuple[Outlook, list[float]]]:
    """Each with its risks, the highest first."""
    rows = [(outlook, [outlook.risk(window) for window in windows]) for outlook in outlooks]
    return sorted(rows, key=lambda row: ([-round(risk, 9) for risk in row[1]], row[0].urgency))


def windows_for(medians: Any, step: float) -> list[float]:
    """Two round numbers of whole steps: one by which the more urgent units fail, and a larger one."""
    known = np.asarray(medians, dtype=float) / step
    aim = max(np.quantile(known[np.isfinite(known)], 0.1), 1) + 1e-9 if np.isfinite(known).any() else 1
    rounded = np.outer(10.0 ** (np.floor(np.log10(aim)) + np.arange(2)), [1, 2, 5]).ravel()
    return (rounded[np.searchsorted(rounded, aim, side="right") - 1 :: 2][:2] * step).tolist()


def readings_data(readings: dict[str, pd.DataFrame], labels: Sequence[str]) -> dict[str, Any]:
    """Labels become their places. Long records are thinned, to keep the file small."""
    columns = list(next(iter(readings.values()), ()))
    most = int(np.clip(_MOST_NUMBERS // max(len(readings) * len(columns), 1), _LEAST_POINTS, _MOST_POINTS))
    codes = {label: place for place, label in enumerate(labels)}
    units = []
    for name, own in readings.items():
        shown = own.iloc[thinned(len(own), most)]
        values = [numbers(shown[column].astype(object).map(codes) if labels else shown[column]) for column in columns]
        units.append({"name": name, "x": numbers(shown.index, 12), "y": values})
    return {"columns": columns, "labels": list(labels) or None, "units": units}


class FleetReport:
    """It watches forecasts go by, and keeps only the most urgent units."""

    def __init__(self, model: Model, rule: str | None) -> None:
        self.model, self.rule, self.methods, self.cautions = model, rule, dict[str, None](), dict[str, None]()
        self.outlooks: list[Outlook] = []
        self.readings: dict[str, pd.DataFrame] = {}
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
        for one in (one for one in caught if str(one.message) not in self.cautions):
            self.cautions |= {str(one.message): None} if issubclass(one.category, UserWarning) else {}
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
        chances, units = forecast.life.probabilities, table.groupby("unit").indices
        figures = table[["mean", "q05", "q95"]].set_axis(forecast.times)
        for place, row in urgent.to_dict("index").items():
            history = figures.iloc[units[row["unit"]]]
            self.outlooks.append(Outlook(row, forecast.times[place], chances.iloc[place].copy(), history))
        self.outlooks = sorted(self.outlooks, key=lambda outlook: outlook.urgency)[:MOST_UNITS]
        kept = (outlook.row["unit"] for outlook in self.outlooks)
        self.readings = {
            name: self.readings[name] if name in self.readings else forecast.readings.xs(name, level=0) for name in kept
        }

    def render(self) -> str:
        last, layout = pd.concat(self.lasts), self.model.layout
        windows = windows_for(last["median"][last["mean"] != 0], layout.step or 1)
        rows, words = fleet_table(self.outlooks, windows), time_words(layout)
        data = {
            "fleets": [[outlook.as_data() for outlook, _ in rows]],
            "readings": readings_data(self.readings, layout.labels),
            "words": words,
            "clock": None if layout.dates else layout.time,
        }
        return render_page(
            "fleet.html",
            "fleet.js",
            data,
            title="Remaining life of the fleet",
            rows=rows,
            windows=windows,
            words=words,
            count=len(last),
            unobserved=last["unit"][(last["basis"] == UNOBSERVED) & (last["mean"] != 0)].tolist(),
            failed=last["unit"][last["mean"] == 0].tolist(),
            expected=sum(risks[0] for _, risks in rows),
            methods=list(self.methods),
            model=self.model,
            rule=None if self.rule == POSTERIOR else self.rule,
            cautions=list(self.cautions),
        )
