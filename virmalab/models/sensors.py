"""Fits a model of sensors to records, and predicts with it."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import partial
from itertools import tee
from math import ceil
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import DBNError, EvidenceError
from inference import RemainingLife
from inference.internal import run_all, run_one
from networks import Histories, SensorFit, SensorModel
from virmalab.models.codec import decode_object
from virmalab.models.family import ModelFamily, StoredModel, check_options, take_options
from virmalab.models.forecast import Forecast, with_basis
from virmalab.models.kinds import KINDS
from virmalab.models.moments import up_to
from virmalab.records.advice import advised
from virmalab.records.cells import texts
from virmalab.records.covariate_table import covariate_names
from virmalab.records.maxima import HIDDEN_STATES
from virmalab.records.preparation import Preparation
from virmalab.records.record_layout import ARRANGEMENT
from virmalab.records.sensor_format import SensorFormat
from virmalab.records.sources import Sources, name_of, naming_file

_OF_THE_MACHINE = ("progress", "memory", "threads")
_NO_OPTIONS = ("dates", "average", "preparation", "categories", "quantities")
"""The fields of a layout that are learned."""
ROWS_AT_ONCE = 500
"""Few enough for their distributions to fit in memory."""


@dataclass(frozen=True)
class Recipe:
    """A user's options, sorted into those for reading the file, for preparing the sensors, and for the models."""

    layout: SensorFormat
    health_index: bool | None
    baseline: bool | None
    options: Mapping[str, Any]

    @staticmethod
    def of(kinds: Sequence[str], given: Mapping[str, Any]) -> Recipe:
        options = dict(given)
        names = [field.name for field in fields(SensorFormat) if field.name not in _NO_OPTIONS]
        layout = SensorFormat(**take_options(options, names, ("columns", "regimes", "labels", "missing", "covariates")))
        if layout.covariates and not any(KINDS[kind].takes_covariates for kind in kinds):
            takers = " or ".join(name for name, kind in KINDS.items() if kind.takes_covariates)
            advice = f"give --model {takers}, or leave them out" if takers else "leave them out"
            raise DBNError(f"covariates do not go with the model {' or '.join(kinds)}; {advice}")
        recipe = Recipe(layout, options.pop("health_index", None), options.pop("baseline", None), options)
        check_options(options, {name for kind in kinds for name in KINDS[kind].options}, " or ".join(kinds))
        if layout.load is not None and "gamma" not in kinds:
            raise DBNError("a load goes with the model gamma; for the others, see regimes")
        if isinstance(options.get("states"), str):
            with suppress(ValueError):
                options["states"] = int(options["states"])
        if isinstance(options.get("states"), int) and options["states"] > HIDDEN_STATES:
            raise DBNError(f"the limit is {HIDDEN_STATES:,} hidden states")
        if layout.is_raw and recipe._asks_to_prepare(layout):
            raise DBNError("with a threshold or with labels the sensors are used as they are, and cannot be prepared")
        return recipe

    def read(self, data: Sources) -> tuple[SensorFormat, pd.DataFrame]:
        """The layout with all that training records tell of it, and those records."""
        covariates, categories = covariate_names(self.layout.covariates, data)
        layout = replace(self.layout, covariates=covariates, categories=categories)

        def settled(columns: Sequence[str] | str = layout.columns, **advice: Any) -> Any:
            return replace(layout, columns=texts(columns), **advice).settled(data)

        return advised(settled)

    def _asks_to_prepare(self, layout: SensorFormat) -> bool:
        return bool(self.health_index or self.baseline or layout.regimes)

    @property
    def choices(self) -> dict[str, Any]:
        """The options that say what is learned, and that a layout does not hold."""
        given = {**self.options, "health_index": self.health_index, "baseline": self.baseline}
        said = {name: value for name, value in given.items() if isinstance(value, Real | str)}
        return {name: value for name, value in said.items() if name not in _OF_THE_MACHINE}

    def fit(self, kind: str, layout: SensorFormat, records: pd.DataFrame) -> tuple[SensorModel, SensorFormat, str]:
        """The model, the layout with all that was learned of it, and a summary."""
        own = KINDS[kind]
        if not own.takes_covariates:
            layout = replace(layout, covariates=(), categories=(), quantities=())
        raw = layout.histories(records, to_failure=True)
        if not (raw.failed.any() or (own.extrapolates and raw.threshold is not None)):
            raise EvidenceError("no unit has failed, so nothing tells how long a life is")
        factor = ceil(raw.lengths.max() / own.most_steps) if own.most_steps and layout.step is None else 1
        layout = replace(layout, step=raw.step * factor, threshold=raw.threshold, average=own.averages)
        prepared = replace(layout, preparation=self._prepare(own.wants_index, layout, records, raw))
        if prepared.preparation is not None:
            prepared = replace(prepared, columns=prepared.preparation.sensors)
        histories = prepared.histories(records, to_failure=True)
        given = {name: self.options[name] for name in own.options & self.options.keys()}
        result = own.owner.fit(histories, **{**own.presets, **given})
        dropped = [name for name in layout.columns if name not in prepared.columns]
        return result.model, prepared, "\n".join(_summary(result, prepared, histories, len(records), dropped, factor))

    def _prepare(
        self, wants_index: bool, layout: SensorFormat, records: pd.DataFrame, raw: Histories
    ) -> Preparation | None:
        """A single sensor keeps its own unit, unless something more is asked for."""
        is_many = len(layout.columns) > 1
        if layout.is_raw or not (is_many or self._asks_to_prepare(layout)):
            return None
        if self.options.get("noise"):
            raise DBNError("noise is in the sensors' own unit, so it cannot go with observations that are standardised")
        owners = raw.units.get_indexer(records[layout.unit])
        left = raw.times[raw.ends][owners] - records[layout.time].to_numpy()
        table = records[left >= 0].reset_index(drop=True)
        return Preparation.fit(
            table[list(layout.columns)],
            table[list(layout.regimes)],
            table[layout.unit],
            np.where(raw.failed[owners], left, np.nan)[left >= 0],
            health_index=wants_index and is_many if self.health_index is None else self.health_index,
            baseline=self.baseline,
        )


def _summary(
    result: SensorFit, layout: SensorFormat, histories: Histories, rows: int, dropped: list[str], factor: int
) -> Iterator[str]:
    failed = int(histories.failed.sum())
    threshold = histories.threshold
    yield f"Read {rows:,} rows of {len(histories.units):,} units. Sensors: {', '.join(layout.columns)}."
    if threshold is not None:
        side = "less" if threshold.falls else "more"
        yield f"A life ends at the first {layout.columns[0]} of {threshold.level:g} or {side}."
    if layout.event is None and threshold is None:
        yield "Every history is taken to end in failure; give --event or --threshold if some units are still running."
    else:
        yield f"{failed:,} units failed and {len(histories.units) - failed:,} are still running."
        yield "Rows after a failure are not used."
    lengthened = f", {factor} times the usual gap, for speed; --step sets another" if factor > 1 else ""
    averaged = "Records that share a step are averaged." if layout.average else ""
    yield f"Times are in {layout.time_words}; a step is {layout.step:g}{lengthened}. {averaged}"
    if dropped:
        yield f"Dropped as constant: {', '.join(dropped)}."
    yield from layout.preparation.describe() if layout.preparation else ()
    if result.selection is not None:
        yield f"\nSettings tried:\n{result.selection.to_string(index=False, float_format='{:,.6g}'.format)}"
    yield f"\n{result.model.describe()}"
    if result.report is not None:
        yield f"\n{result.report}"
    yield ""
    if result.estimates is not None:
        table = result.estimates.rename_axis(None).set_axis(["estimate", "standard error", "95% from", "to"], axis=1)
        yield table.to_string(float_format="{:,.5g}".format)
    yield from result.notes


class Sensors(ModelFamily):
    kinds = KINDS

    def fit(self, data: Sources, kind: str, scheduler: str | None, **options: Any) -> StoredModel:
        recipe = Recipe.of([kind], options)
        layout, records = recipe.read(data)
        with naming_file(data):
            model, layout, summary = run_one(partial(recipe.fit, kind, layout, records), scheduler)
        return StoredModel(model, layout, summary=summary, kind=kind, options=recipe.choices)

    def forecasts(
        self, model: SensorModel, layout: SensorFormat, data: Sources, at: str, scheduler: str | None, **options: Any
    ) -> Iterator[Forecast]:
        records = advised(lambda **advice: replace(layout, **advice).read(data), ARRANGEMENT)
        records, present = up_to(records, layout, options.pop("as_of", None), data)
        if empty := [name for name in layout.columns if records[name].isna().all()]:
            warnings.warn(f"{name_of(data)}: the column {empty[0]!r} is empty", stacklevel=2)
        observations = records.set_index([layout.unit, layout.time])[list(layout.columns)]
        times = records[layout.time]
        starts = np.append(0, np.cumsum(np.bincount(pd.factorize(records[layout.unit])[0])))
        with naming_file(data):
            histories = layout.histories(records, to_failure=False)
            blocks, sent = tee(histories.blocks(histories.rows(at)[0], ROWS_AT_ONCE))
            answers = run_all((partial(_answer, model, *block, options) for block in sent), scheduler)
            for (part, rows), answer in zip(blocks, answers, strict=True):
                ends = starts[1 : len(part.units) + 1]
                when = part.times[rows]
                if at == "last":  # A unit's records may go on after its failure.
                    when = np.where(part.failed, times.to_numpy()[ends - 1], when)
                keys = pd.MultiIndex.from_arrays([part.units[part.places[0][rows]], when.astype(times.dtype)])
                forecast = Forecast.of(keys, *answer, observations[starts[0] : ends[-1]])._replace(present=present)
                yield forecast.dated(times) if layout.dates else forecast
                starts = starts[len(part.units) :]

    def contents(self, fitted: StoredModel) -> dict[str, Any]:
        return {"layout": fitted.layout, "options": fitted.options, "model": fitted.degradation}

    def restore(self, document: dict[str, Any]) -> tuple[SensorModel, SensorFormat, bool]:
        layout, model = decode_object(document["layout"]), decode_object(document["model"])
        for one in (model, *getattr(model, "draws", ())):
            one.check()
        are_of_the_kind = isinstance(layout, SensorFormat) and isinstance(model, KINDS[document["kind"]].owner)
        return model, layout, are_of_the_kind and bool(layout.columns) and layout.step == model.step


def _answer(
    model: SensorModel, histories: Histories, rows: np.ndarray, options: Mapping[str, Any]
) -> tuple[RemainingLife, pd.DataFrame]:
    life = model.remaining_life(histories, at=rows, **options)
    is_observed = (histories.observations[rows] > 0) | histories.has_failed[rows]
    return life, with_basis(model.diagnose(histories, at=rows), is_observed)
