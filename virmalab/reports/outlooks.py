"""The units that a report shows one by one."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from virmalab.records.grade_format import GradeFormat
from virmalab.records.sensor_format import SensorFormat
from virmalab.reports.page import numbers, thinned

MOST_UNITS = 500
_CURVE_POINTS, _MOST_POINTS, _LEAST_POINTS = 100, 250, 30
_MOST_NUMBERS = 400_000
_COURSE_POINTS = 50


@dataclass(frozen=True, eq=False)
class Course:
    """A life by time: the first sensor as the model has `seen` it, and the `mean`, `low` and `high` of its `curve`."""

    seen: pd.Series
    curve: pd.DataFrame | None
    threshold: float | None
    outliers: pd.DataFrame

    def as_data(self, until: float, is_prepared: bool) -> dict[str, Any]:
        """The curve is shown `until` a time. Observations that were not prepared are on the page already."""
        wild = self.outliers[:_MOST_POINTS]
        values = pd.to_numeric(wild["value"], errors="coerce")
        data: dict[str, Any] = {
            "name": self.seen.name,
            "threshold": self.threshold,
            "outliers": {"x": numbers(wild["time"], 12), "y": numbers(values), "sensor": list(wild["sensor"])},
        }
        if self.curve is not None:
            curve = self.curve.iloc[: self.curve.index.searchsorted(until) + 1]
            curve = curve.iloc[thinned(len(curve), _COURSE_POINTS)]
            data["curve"] = {"x": numbers(curve.index, 12)} | {name: numbers(curve[name], 5) for name in curve}
            if is_prepared:
                seen = self.seen.iloc[thinned(len(self.seen), _CURVE_POINTS)]
                data["seen"] = {"x": numbers(seen.index, 12), "y": numbers(seen, 4)}
        return data


@dataclass(frozen=True, eq=False)
class Outlook:
    """A unit at one time: its `row` of the table, the `probabilities` of each remaining life, and its predictions."""

    row: dict[str, Any]
    time: float
    probabilities: pd.Series
    history: pd.DataFrame

    def risk(self, window: float) -> float:
        return min(self.probabilities[self.probabilities.index <= window * (1 + 1e-9)].sum(), 1.0)

    @property
    def urgency(self) -> tuple[float, float]:
        return tuple(np.nan_to_num([self.row["q05"], self.row["mean"]], nan=np.inf))

    def as_data(self) -> dict[str, Any]:
        """The distribution is listed at even gaps, up to where little is left."""
        so_far = self.probabilities.cumsum()
        end = min(np.searchsorted(so_far, 0.998 * so_far.iloc[-1]) + 2, len(so_far))
        gap = ceil(end / _CURVE_POINTS)
        cdf = so_far.iloc[: end + gap : gap]
        history = self.history.iloc[thinned(len(self.history), _CURVE_POINTS)]
        figures = {name: numbers([self.row.get(name, np.nan)])[0] for name in ("mean", "truth")}
        return {
            "name": self.row["unit"],
            "time": float(self.time),
            "law": {"x": numbers(cdf.index), "y": numbers(cdf, 5), "step": float(so_far.index[:2].max())},
            "history": {"x": numbers(history.index, 12)} | {name: numbers(history[name], 4) for name in history},
            **figures,
        }


FleetTable = list[tuple[Outlook, list[float]]]


def fleet_table(outlooks: Iterable[Outlook], windows: Sequence[float]) -> FleetTable:
    """Each with its risks, the highest first."""
    rows = [(outlook, [outlook.risk(window) for window in windows]) for outlook in outlooks]
    return sorted(rows, key=lambda row: ([-round(risk, 9) for risk in row[1]], row[0].urgency))


def windows_for(medians: Any, step: float) -> list[float]:
    """Two round numbers of whole steps: one by which the more urgent units fail, and a larger one."""
    known = np.asarray(medians, dtype=float) / step
    aim = max(np.quantile(known[np.isfinite(known)], 0.1), 1) + 1e-9 if np.isfinite(known).any() else 1
    rounded = np.outer(10.0 ** (np.floor(np.log10(aim)) + np.arange(2)), [1, 2, 5]).ravel()
    return (rounded[np.searchsorted(rounded, aim, side="right") - 1 :: 2][:2] * step).tolist()


def fleet_data(
    fleets: Iterable[FleetTable], observations: dict[str, pd.DataFrame], layout: GradeFormat | SensorFormat
) -> dict[str, Any]:
    """What the page's script shows."""
    return {
        "fleets": [[outlook.as_data() for outlook, _ in rows] for rows in fleets],
        "readings": _observations_data(observations, layout.labels),
        "words": layout.time_words,
        "clock": None if layout.dates else layout.time,
    }


def _observations_data(observations: dict[str, pd.DataFrame], labels: Sequence[str]) -> dict[str, Any]:
    """Labels become their places. Long records are thinned, to keep the file small."""
    columns = list(next(iter(observations.values()), ()))
    most = int(np.clip(_MOST_NUMBERS // max(len(observations) * len(columns), 1), _LEAST_POINTS, _MOST_POINTS))
    codes = {label: place for place, label in enumerate(labels)}
    units = []
    for name, own in observations.items():
        shown = own.iloc[thinned(len(own), most)]
        values = [numbers(shown[column].astype(object).map(codes) if labels else shown[column]) for column in columns]
        units.append({"name": name, "x": numbers(shown.index, 12), "y": values})
    return {"columns": columns, "labels": list(labels) or None, "units": units}
