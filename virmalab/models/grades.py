"""Duration models of inspection grades: fitting them to a file, predicting from one, and storing them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import DBNError
from dbn_engine.files.parameter_format import decode_duration, encode_duration
from dbn_engine.files.storage import FilePath
from dbn_engine.laws.durations import Duration
from dbn_engine.laws.sojourn import Stay
from networks import GDM, Inspections, MultiModeGDM
from virmalab.models.figures import figures_of
from virmalab.models.grade_summary import summarise
from virmalab.models.options import EM_OPTIONS, check_options
from virmalab.records.grades import GradeFormat, read_confusion
from virmalab.records.table import naming_file, texts

KINDS: dict[str, type[GDM] | type[MultiModeGDM]] = {"gdm": GDM, "gdm-cstd": MultiModeGDM}
_OPTIONS = {"sojourn", "first_seen"}
_MODE_OPTIONS = {"modes", "criterion", "switching"}
_CELLS_AT_ONCE = 10**7


def fit_grades(
    data: FilePath,
    kind: str,
    *,
    unit: str = "unit",
    time: str = "time",
    columns: Iterable[str] | str = (),
    states: Iterable[object] = (),
    failed: Iterable[object] = (),
    missing: Iterable[object] = (),
    repair: str | None = None,
    step: float | None = None,
    confusion: FilePath | None = None,
    **options: Any,
) -> tuple[GDM | MultiModeGDM, GradeFormat, str]:
    if kind == "gdm" and (extra := _MODE_OPTIONS.intersection(options)):
        raise DBNError(f"{min(extra)} goes with the model gdm-cstd")
    check_options(options, _OPTIONS | _MODE_OPTIONS | EM_OPTIONS, kind)
    if len(names := texts(columns) or ("grade",)) != 1:
        raise DBNError(f"{kind} reads one column of grades, not {len(names)}")
    layout = GradeFormat(unit, time, names[0], repair, texts(states), texts(failed), texts(missing), step)
    table = layout.open(data)
    layout = layout.completed(table)
    matrix = confusion if confusion is None or confusion == "learn" else read_confusion(confusion, layout)
    with naming_file(data):
        inspections = layout.inspections(layout.read(table))
        result = KINDS[kind].fit(inspections, confusion=matrix, **options)
    layout = replace(layout, step=inspections.step)
    return result.model, layout, summarise(result, layout)


def predict_grades(model: GDM | MultiModeGDM, layout: GradeFormat, data: FilePath, cap: float | None) -> pd.DataFrame:
    table = layout.open(data)
    records = layout.read(table)
    groups = pd.factorize(records["unit"])[0] // max(1, _CELLS_AT_ONCE // model.stay_chances().size)
    with naming_file(data):
        parts = [_predict(model, layout.inspections(part), cap) for _, part in records.groupby(groups)]
    result = pd.concat(parts).reset_index()
    last = records.groupby("unit", sort=False)["time"].idxmax().to_numpy()
    result.insert(1, "time", (table.text(layout.time) if layout.dates else records["time"].to_numpy())[last])
    return result


def _predict(model: GDM | MultiModeGDM, inspections: Inspections, cap: float | None) -> pd.DataFrame:
    life, working = model.remaining_life(inspections), model.current_state(inspections).iloc[:, :-1]
    state = working.idxmax(axis=1).where(working.sum(axis=1) > 0, model.states[-1])
    mode = model.current_mode(inspections).idxmax(axis=1) if isinstance(model, MultiModeGDM) else 1
    return figures_of(life if cap is None else life.capped(cap)).assign(state=state, mode=mode)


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
