"""A fitted model with the layout of its data: what `virmalab fit` writes and `virmalab predict` reads."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import DBNError, EvidenceError, FileError
from dbn_engine.errors import suggest
from dbn_engine.files.parameter_format import decode_duration, encode_duration
from dbn_engine.files.storage import FilePath, open_document, write_document
from dbn_engine.laws.durations import Duration
from dbn_engine.laws.sojourn import Stay
from networks import GDM, Inspections, MultiModeGDM, fit_lifetimes
from virmalab.fit_summary import summarise
from virmalab.records.grades import FAILED, GradeFormat, read_confusion
from virmalab.records.table import parse_number, parse_yes_no, read_table

VERSION = 1
KINDS: dict[str, type[GDM] | type[MultiModeGDM]] = {"gdm": GDM, "gdm-cstd": MultiModeGDM}
_CELLS_AT_ONCE = 10**7


@dataclass(frozen=True, eq=False)
class Model:
    """`degradation` is the model itself, and `summary` what its fit found, in words."""

    degradation: GDM | MultiModeGDM
    layout: GradeFormat
    summary: str = ""

    @staticmethod
    def fit(
        data: FilePath,
        model: str = "gdm",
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
    ) -> Model:
        """Fit a file of records. The arguments are those of `virmalab fit`; `options` go to the model's own fit."""
        if model not in KINDS:
            raise DBNError(f"the model {model!r} is unknown; {suggest(model, KINDS)}")
        if model == "gdm" and (extra := {"modes", "criterion", "switching"}.intersection(options)):
            raise DBNError(f"{min(extra)} goes with the model gdm-cstd")
        if len(names := _texts(columns) or ("grade",)) != 1:
            raise DBNError(f"{model} reads one column of grades, not {len(names)}")
        layout = GradeFormat(unit, time, names[0], repair, _texts(states), _texts(failed), _texts(missing), step)
        table = layout.open(data)
        layout = layout.completed(table)
        matrix = confusion if confusion is None or confusion == "learn" else read_confusion(confusion, layout)
        with _naming(data):
            inspections = layout.inspections(layout.read(table))
            result = KINDS[model].fit(inspections, confusion=matrix, **options)
        layout = replace(layout, step=inspections.step)
        return Model(result.model, layout, summarise(result, layout))

    @staticmethod
    def fit_lifetimes(
        data: FilePath,
        law: str = "weibull",
        *,
        time: str = "time",
        event: str | None = None,
        entry: str | None = None,
        step: float = 1,
    ) -> Model:
        """Fit a file with a row for each unit. The arguments are those of `virmalab lifetime`."""
        table = read_table(data, [name for name in (time, event, entry) if name is not None])
        ages, entries = (0 if name is None else table.column(name, parse_number) for name in (time, entry))
        failed = True if event is None else table.column(event, parse_yes_no)
        if len(
            wrong := np.flatnonzero(~((np.array(entries) >= 0) & (np.array(entries) <= ages) & (np.array(ages) > 0)))
        ):
            raise FileError(
                f"{data}, line {table.lines[wrong[0]]}: an age must be positive, and its entry from 0 up to it"
            )
        with _naming(data):
            result = fit_lifetimes(ages, failed, entries, law=law)
        layout = GradeFormat("unit", "time", "grade", None, ("working",), (FAILED,), (), step)
        return Model(GDM(layout.labels, [result.in_steps(step)], step=step), layout, str(result))

    def predict(self, data: FilePath, *, cap: float | None = None) -> pd.DataFrame:
        """A row for each unit of a file, at its last record: its remaining life, and its likely state and mode."""
        table = self.layout.open(data)
        records = self.layout.read(table)
        groups = pd.factorize(records["unit"])[0] // self._units_at_once()
        with _naming(data):
            parts = [self._predict(self.layout.inspections(part), cap) for _, part in records.groupby(groups)]
        result = pd.concat(parts).reset_index()
        last = records.groupby("unit", sort=False)["time"].idxmax().to_numpy()
        result.insert(
            1,
            "time",
            (table.text(self.layout.time) if self.layout.dates else records["time"].to_numpy())[last],
        )
        return result

    def _units_at_once(self) -> int:
        return max(1, _CELLS_AT_ONCE // self.degradation.stay_chances().size)

    def _predict(self, inspections: Inspections, cap: float | None) -> pd.DataFrame:
        life = self.degradation.remaining_life(inspections)
        life = life if cap is None else life.capped(cap)
        figures = {"mean": life.mean, "median": life.median, "q05": life.quantile(0.05), "q95": life.quantile(0.95)}
        working = self.degradation.current_state(inspections).iloc[:, :-1]
        state = working.idxmax(axis=1).where(working.sum(axis=1) > 0, self.degradation.states[-1])
        mode = (
            self.degradation.current_mode(inspections).idxmax(axis=1)
            if isinstance(self.degradation, MultiModeGDM)
            else 1
        )
        return pd.DataFrame(figures).assign(state=state, mode=mode)

    def save(self, path: FilePath) -> None:
        """Write the model as versioned JSON."""
        kind = next(kind for kind, owner in KINDS.items() if isinstance(self.degradation, owner))
        document = {"kind": kind, "layout": asdict(self.layout), "model": _encode(self.degradation)}
        write_document(path, "model", VERSION, document | {"summary": self.summary.split("\n")})

    @staticmethod
    def load(path: FilePath) -> Model:
        with open_document(path, "model", VERSION) as document:
            if document["kind"] not in KINDS:
                raise DBNError(f"the model {document['kind']!r} is unknown")
            stored = document["layout"]
            layout = GradeFormat(**stored | {name: _texts(stored[name]) for name in ("states", "failed", "missing")})
            model = Model(
                _decode(document["kind"], document["model"], layout.step or 1), layout, "\n".join(document["summary"])
            )
            if layout.labels != tuple(model.degradation.states) or not 0 < stored["step"] < np.inf:
                raise DBNError("its layout does not fit its model")
            return model


def _texts(values: Iterable[object] | str) -> tuple[str, ...]:
    items = values.split(",") if isinstance(values, str) else values
    return tuple(text for item in items if (text := str(item).strip()))


@contextmanager
def _naming(path: FilePath) -> Iterator[None]:
    try:
        yield
    except EvidenceError as error:
        raise FileError(f"{path}: {error}") from None


_SHARED = ("states", "jumps", "confusion", "entry", "new_share", "cap")
_OF_MODES = ("weights", "switching", "rule", "running_weights")


def _encode(model: GDM | MultiModeGDM) -> dict[str, Any]:
    def stays(laws: Sequence[Stay]) -> list[Any]:
        return [encode_duration(law) if isinstance(law, Duration) else np.asarray(law).tolist() for law in laws]

    def values(names: Sequence[str]) -> dict[str, Any]:
        return {name: np.asarray(getattr(model, name)).tolist() for name in names}

    if isinstance(model, GDM):
        return values(_SHARED) | {"sojourn": stays(model.sojourn)}
    return values(_SHARED + _OF_MODES) | {
        "modes": [{"name": name, "sojourn": stays(own)} for name, own in model.modes.items()]
    }


def _decode(kind: str, stored: dict[str, Any], step: float) -> GDM | MultiModeGDM:
    def stays(laws: list[Any]) -> list[Stay]:
        return [decode_duration(law) if isinstance(law, dict) else law for law in laws]

    shared: dict[str, Any] = {name: stored[name] for name in _SHARED} | {"step": step}
    if kind == "gdm":
        return GDM(sojourn=stays(stored["sojourn"]), **shared)
    modes = {mode["name"]: stays(mode["sojourn"]) for mode in stored["modes"]}
    return MultiModeGDM(modes=modes, **{name: stored[name] for name in _OF_MODES}, **shared)
