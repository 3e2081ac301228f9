"""Duration models of inspection grades: fitting them to a file, predicting from one, and storing them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import DBNError
from dbn_engine.files.parameter_format import decode_duration, encode_duration
from dbn_engine.laws.durations import Duration
from dbn_engine.laws.sojourn import Stay
from inference.cluster import run_all, run_one
from networks import GDM, Inspections, MultiModeGDM
from virmalab.models.forecast import Forecast
from virmalab.models.grade_summary import summarise
from virmalab.models.options import EM_OPTIONS, check_options
from virmalab.records.cells import texts
from virmalab.records.dates import parse_step
from virmalab.records.grades import GradeFormat, read_confusion
from virmalab.records.sources import Source, name_of, naming_file

KINDS: dict[str, type[GDM] | type[MultiModeGDM]] = {"gdm": GDM, "gdm-cstd": MultiModeGDM}
_OPTIONS = {"sojourn", "first_seen"}
_MODE_OPTIONS = {"modes", "criterion", "switching"}
_CELLS_AT_ONCE = 10**7


def fit_grades(
    data: Source,
    kind: str,
    scheduler: str | None,
    *,
    unit: str = "unit",
    time: str = "time",
    columns: Iterable[str] | str = (),
    states: Iterable[object] = (),
    failed: Iterable[object] = (),
    missing: Iterable[object] = (),
    repair: str | None = None,
    step: float | str | None = None,
    date_order: str | None = None,
    confusion: Source | None = None,
    **options: Any,
) -> tuple[GDM | MultiModeGDM, GradeFormat, str]:
    if kind == "gdm" and (extra := _MODE_OPTIONS.intersection(options)):
        raise DBNError(f"{min(extra)} goes with the model gdm-cstd")
    check_options(options, _OPTIONS | _MODE_OPTIONS | EM_OPTIONS, kind)
    if len(names := texts(columns) or ("grade",)) != 1:
        raise DBNError(f"{kind} reads one column of grades, not {len(names)}")
    length, needs_dates = parse_step(step)
    grades = texts(states), texts(failed), texts(missing)
    layout = GradeFormat(unit, time, names[0], repair, *grades, length, needs_dates, date_order)
    table = layout.open(data)
    layout = layout.completed(table)
    matrix = confusion if confusion is None or name_of(confusion) == "learn" else read_confusion(confusion, layout)
    with naming_file(data):
        inspections = layout.inspections(layout.read(table))
        result = run_one(partial(KINDS[kind].fit, inspections, confusion=matrix, **options), scheduler)
    layout = replace(layout, step=inspections.step)
    return result.model, layout, summarise(result, layout)


def forecast_grades(
    model: GDM | MultiModeGDM, layout: GradeFormat, data: Source, at: str, scheduler: str | None
) -> Iterator[Forecast]:
    records = layout.read(layout.open(data))
    owners = pd.factorize(records["unit"])[0]
    laws_before = np.arange(owners.max() + 1) if at == "last" else np.cumsum(np.bincount(owners))
    groups = laws_before[owners] // max(1, _CELLS_AT_ONCE // model.stay_chances().size)
    blocks = (partial(_forecast, model, layout, part, at) for _, part in records.groupby(groups))
    with naming_file(data):
        for forecast in run_all(blocks, scheduler):
            yield forecast.dated(records["time"]) if layout.dates else forecast


def _forecast(model: GDM | MultiModeGDM, layout: GradeFormat, records: pd.DataFrame, at: str) -> Forecast:
    inspections = layout.inspections(records)
    life = model.remaining_life(inspections, at=at)
    last = pd.MultiIndex.from_frame(records.groupby("unit", sort=False)["time"].max().reset_index())
    readings = records.sort_values("time", kind="stable").set_index(["unit", "time"])["grade"].to_frame(layout.grade)
    return Forecast.of(last if at == "last" else life.units, life, _diagnosis(model, inspections, at), readings)


def _diagnosis(model: GDM | MultiModeGDM, inspections: Inspections, at: str) -> pd.DataFrame:
    working = model.current_state(inspections, at=at).iloc[:, :-1]
    state = working.idxmax(axis=1).where(working.sum(axis=1) > 0, model.states[-1])
    mode = model.current_mode(inspections, at=at).idxmax(axis=1).to_numpy() if isinstance(model, MultiModeGDM) else 1
    return pd.DataFrame({"state": state.to_numpy(), "mode": mode})


_SHARED = ("states", "jumps", "confusion", "entry", "new_share", "cap")
_OF_MODES = ("weights", "switching", "rule", "running_weights")


def encode_grades(model: GDM | MultiModeGDM) -> dict[str, Any]:
    def stays(laws: Sequence[Stay]) -> list[Any]:
        return [encode_duration(law) if isinstance(law, Duration) else np.asarray(law).tolist() for law in laws]

    def values(names: Sequence[str]) -> dict[str, Any]:
        return {name: np.asarray(getattr(model, name)).tolist() for name in names}

    if isinstance(model, GDM):
        return values(_SHARED) | {"sojourn": stays(model.sojourn)}
    return values(_SHARED + _OF_MODES) | {
        "modes": [{"name": name, "sojourn": stays(own)} for name, own in model.modes.items()]
    }


def decode_grades(kind: str, stored: dict[str, Any], step: float) -> GDM | MultiModeGDM:
    def stays(laws: list[Any]) -> list[Stay]:
        return [decode_duration(law) if isinstance(law, dict) else law for law in laws]

    shared: dict[str, Any] = {name: stored[name] for name in _SHARED} | {"step": step}
    if kind == "gdm":
        return GDM(sojourn=stays(stored["sojourn"]), **shared)
    modes = {mode["name"]: stays(mode["sojourn"]) for mode in stored["modes"]}
    return MultiModeGDM(modes=modes, **{name: stored[name] for name in _OF_MODES}, **shared)
