"""A fitted model with the layout of its data: what `virmalab fit` writes and `virmalab predict` reads."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, asdict, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import DBNError
from dbn_engine.internal import FilePath, check_choice, open_document, suggest, write_document
from inference.internal import run_one
from networks import MultiModeGDM
from virmalab.models import grades
from virmalab.models.codec import decode, encode
from virmalab.models.forecast import Forecast, joined
from virmalab.models.kinds import KINDS
from virmalab.models.lifetimes import fit_lifetime_model
from virmalab.models.outputs import write_forecasts
from virmalab.models.sensors import Recipe, forecast_sensors
from virmalab.records.cells import texts
from virmalab.records.grades import GradeFormat
from virmalab.records.sensors import SensorFormat
from virmalab.records.sources import Source, naming_file

VERSION = 2


@dataclass(frozen=True, eq=False)
class Model:
    """`degradation` is the model itself, `layout` says how its records are read and prepared, and `summary` is what
    its fit found, in words. For sensors, `options` are those of the fit, so that a replay can repeat it.
    """

    degradation: Any
    layout: GradeFormat | SensorFormat
    _: KW_ONLY
    summary: str = ""
    kind: str = ""
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.kind:
            object.__setattr__(self, "kind", "gdm-cstd" if isinstance(self.degradation, MultiModeGDM) else "gdm")

    @staticmethod
    def fit(data: Source, model: str = "gdm", *, scheduler: str | None = None, **options: Any) -> Model:
        """Fit a file or a DataFrame of records. The options are those of `virmalab fit`, and of `inference.fit`."""
        if model in grades.KINDS:
            stays, grading, summary = grades.fit_grades(data, model, scheduler, **options)
            return Model(stays, grading, summary=summary)
        if model not in KINDS:
            raise DBNError(f"the model {model!r} is unknown; {suggest(model, [*grades.KINDS, *KINDS])}")
        recipe = Recipe.of([model], options)
        layout, records = recipe.layout.settled(data)
        with naming_file(data):
            fitted, layout, summary = run_one(partial(recipe.fit, model, layout, records), scheduler)
        return Model(fitted, layout, summary=summary, kind=model, options=recipe.choices)

    @staticmethod
    def fit_lifetimes(
        data: Source,
        law: str = "weibull",
        *,
        time: str = "time",
        event: str | None = None,
        entry: str | None = None,
        count: str | None = None,
        step: float | str | None = None,
        time_unit: str | None = None,
    ) -> Model:
        """Fit a file with a row for each unit, or group of units. The arguments are those of `virmalab lifetime`."""
        named = {"event": event, "entry": entry, "count": count}
        model, layout, summary = fit_lifetime_model(data, law, time, named, step, time_unit)
        return Model(model, layout, summary=summary)

    def predict(
        self,
        data: Source,
        *,
        at: str = "last",
        cap: float | None = None,
        rule: str | None = None,
        date_order: str | None = None,
        scheduler: str | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Each unit's remaining life and its likely state and mode, `at` its "last" record or at "every" one.

        The arguments are those of `virmalab predict`. Further options, such as `margin` and `horizon`, go to the
        `rule` of a model of sensors.
        """
        return joined(self._forecasts(data, at, rule, date_order, scheduler, options), cap)

    def save_predictions(
        self,
        data: Source,
        *paths: FilePath,
        at: str = "last",
        cap: float | None = None,
        rule: str | None = None,
        date_order: str | None = None,
        scheduler: str | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """As `predict`, and write each path: a report if it ends in .html, the exchange file if .xml, and else CSV."""
        return write_forecasts(self, self._forecasts(data, at, rule, date_order, scheduler, options), paths, cap, rule)

    def _forecasts(
        self, data: Source, at: str, rule: str | None, date_order: str | None, scheduler: str | None, options: dict
    ) -> Iterator[Forecast]:
        check_choice("at", at, ("last", "every"))
        layout = replace(self.layout, date_order=date_order or self.layout.date_order)
        options = options if rule is None else options | {"rule": rule}
        if isinstance(layout, SensorFormat):
            return forecast_sensors(self.degradation, layout, data, at, scheduler, **options)
        if options:
            raise DBNError(f"{min(options)} goes with a model of sensors")
        return grades.forecast_grades(self.degradation, layout, data, at, scheduler)

    def save(self, path: FilePath) -> None:
        """Write the model as versioned JSON."""
        if isinstance(self.layout, SensorFormat):
            body = {"layout": encode(self.layout), "options": encode(self.options), "model": encode(self.degradation)}
        else:
            body = {"layout": asdict(self.layout), "model": grades.encode_grades(self.degradation)}
        write_document(path, "model", VERSION, {"kind": self.kind, **body, "summary": self.summary.split("\n")})

    @staticmethod
    def load(path: FilePath) -> Model:
        with open_document(path, "model", VERSION) as document:
            kind, stored = document["kind"], document["layout"]
            if kind in KINDS:
                layout, model = decode(stored), decode(document["model"])
                model.check()
                fits = (
                    isinstance(layout, SensorFormat)
                    and bool(layout.columns)
                    and isinstance(model, KINDS[kind].owner)
                    and layout.step == model.step
                )
            elif kind in grades.KINDS:
                layout = GradeFormat(**stored | {name: texts(stored[name]) for name in ("states", "failed", "missing")})
                model = grades.decode_grades(kind, document["model"], layout)
                fits = layout.labels == tuple(model.states)
            else:
                raise DBNError(f"the model {kind!r} is unknown")
            if not fits or not 0 < layout.step < np.inf:
                raise DBNError("its layout does not fit its model")
            return Model(
                model,
                layout,
                summary="\n".join(document["summary"]),
                kind=kind,
                options=dict(document.get("options", {})),
            )
