"""The report of `predict`."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from networks.internal import POSTERIOR
from virmalab.models.family import StoredModel
from virmalab.models.forecast import UNOBSERVED, Forecast, is_unsupported
from virmalab.models.lifetimes import AGES
from virmalab.models.moments import shown_moment
from virmalab.records.findings import shown_findings
from virmalab.reports.outlooks import MOST_UNITS, Course, Outlook, fleet_data, fleet_table, windows_for
from virmalab.reports.page import render_page


class FleetReport:
    """It watches forecasts go by, and keeps only the most urgent units. They are brought to one time if they can be."""

    def __init__(self, model: StoredModel, rule: str | None, as_of: Any) -> None:
        self.model, self.rule, self.as_of = model, rule, as_of
        self.present: float | None = None
        self.has_records = False
        self.methods: dict[str, None] = {}
        self.cautions: dict[str, None] = {}
        self.outlooks: list[Outlook] = []
        self.observations: dict[str, pd.DataFrame] = {}
        self.lasts: list[pd.DataFrame] = []
        self.outliers: list[pd.DataFrame] = []
        self.courses: dict[str, Callable[[str], Course] | None] = {}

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
        seen = forecast.last_rows()
        now = seen.at_present(bool(self.model.layout.dates))
        self.present = forecast.present
        self.has_records |= len(forecast.observations) > len(seen.keys)
        last = self._rows(seen, now)
        self.lasts.append(last)
        self.methods[forecast.life.method] = None
        bar = self.outlooks[-1].urgency[0] if len(self.outlooks) == MOST_UNITS else np.inf
        is_ranked = ~last["has_failed"] & (last["basis"] != UNOBSERVED)
        urgent = last[is_ranked & ~(last["q05"] > bar)].sort_values(["q05", "mean"]).head(MOST_UNITS)
        probabilities = now.life.probabilities
        units = table.groupby("unit").indices
        figures = table[["mean", "q05", "q95"]].set_axis(forecast.times)
        for place, row in urgent.to_dict("index").items():
            history = figures.iloc[units[row["unit"]]]
            self.outlooks.append(Outlook(row, seen.times[place], probabilities.iloc[place].copy(), history))
        self.outlooks = sorted(self.outlooks, key=lambda outlook: outlook.urgency)[:MOST_UNITS]
        kept = [outlook.row["unit"] for outlook in self.outlooks]
        self.courses = {name: self.courses.get(name, forecast.course) for name in kept}
        if forecast.outliers is not None:
            self.outliers.append(forecast.outliers)
        self.observations = {
            name: self.observations[name] if name in self.observations else forecast.observations.xs(name, level=0)
            for name in kept
        }

    @staticmethod
    def _rows(seen: Forecast, now: Forecast) -> pd.DataFrame:
        """The figures are of the present. The time and the state are those of the last record."""
        then = seen.table()
        return now.table().assign(
            time=then["time"],
            state=then["state"],
            median_then=then["median"],
            has_failed=then["mean"] == 0,
            failed=now.life.probabilities.to_numpy()[:, 0],
            waited=now.times - seen.times,
            doubt=then["basis"].where(is_unsupported(then["basis"]), ""),
        )

    def _origin(self) -> str | None:
        """In words, the one time from which all risks count; None if each unit has its own."""
        if self.present is not None:
            return shown_moment(self.present, bool(self.model.layout.dates))
        if self.as_of is not None:
            return str(self.as_of)
        ages = self.model.options.get(AGES, {})
        if ages.get("logged") and not self.has_records:
            return shown_moment(ages["until"], ages["dates"])
        return None

    def _courses(self) -> list[dict[str, Any]]:
        """Each runs on to the end of its unit's 90% range."""
        is_prepared = getattr(self.model.layout, "preparation", None) is not None
        courses = []
        for outlook in self.outlooks:
            unit, until = outlook.row["unit"], outlook.time + outlook.row["waited"] + outlook.row["q95"]
            if (course := self.courses[unit]) is not None:
                courses.append({"unit": unit} | course(unit).as_data(until, is_prepared))
        return courses

    def render(self) -> str:
        last, layout = pd.concat(self.lasts), self.model.layout
        running = last[~last["has_failed"]]
        windows = windows_for(running["median_then"], layout.step or 1)
        rows = fleet_table(self.outlooks, windows)
        outliers = pd.concat(self.outliers) if self.outliers else None
        return render_page(
            "fleet.html",
            "fleet.js",
            fleet_data([rows], self.observations, layout) | {"courses": self._courses()},
            title="Remaining life of the fleet",
            rows=rows,
            windows=windows,
            words=layout.time_words,
            count=len(last),
            unobserved=running["unit"][running["basis"] == UNOBSERVED].tolist(),
            doubts=last[last["doubt"] != ""].groupby("doubt")["unit"].agg(list).to_dict(),
            failed=last["unit"][last["has_failed"]].tolist(),
            origin=self._origin(),
            is_origin_asked=self.as_of is not None,
            are_times_alike=running["time"].nunique() == 1,
            stale=int(((running["waited"] > 0) | (running["failed"] > 0)).sum()),
            failed_unseen=running["failed"][running["basis"] != UNOBSERVED].sum(),
            expected=sum(risks[0] for _, risks in rows),
            methods=list(self.methods),
            model=self.model,
            rule=None if self.rule == POSTERIOR else self.rule,
            outliers=[] if outliers is None else shown_findings(outliers[:MOST_UNITS], bool(layout.dates)),
            outlier_count=0 if outliers is None else len(outliers),
            cautions=list(self.cautions),
        )
