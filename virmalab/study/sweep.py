"""Evaluates all the settings of a study: here, in several processes or on a cluster, and resumably."""

import hashlib
import json
import time
from collections.abc import Iterator, Mapping
from dataclasses import MISSING, Field, fields, is_dataclass
from functools import partial
from pathlib import Path
from typing import Any

from pydantic import BaseModel
from tqdm import tqdm

from dbn_engine.internal import FilePath, open_document, write_document
from inference.internal import run_all, whole_number
from virmalab.records.sources import Carried, open_source
from virmalab.study.indicators import evaluate
from virmalab.study.keys.component import Start
from virmalab.study.keys.policy import Setting
from virmalab.study.keys.resources import Replay
from virmalab.study.parts import forget_engines
from virmalab.study.processes import in_processes
from virmalab.study.sensors.lives import forget_lives
from virmalab.study.study import Study

VERSION = 1
Row = dict[str, Any]
_SECONDS_BEFORE_SHARING = 3.0
"""Starting other processes takes about this long, so a shorter sweep is better off without them."""
_SECONDS_BETWEEN_SAVES = 2.0


def sweep(
    study: Study, workers: int, scheduler: str | None, checkpoint: FilePath | None, progress: bool | None
) -> list[Row]:
    """A row for each setting, in their order."""
    settings, saved = study.settings, _Checkpoint(checkpoint, study)
    waiting = {number: setting for number, setting in enumerate(settings) if number not in saved.rows}
    finished = (
        _on_cluster(study, waiting, scheduler) if scheduler else _here(study, waiting, whole_number("workers", workers))
    )
    hidden = None if progress is None else not progress
    try:
        for number, row in tqdm(
            finished,
            "evaluating",
            len(settings),
            False,
            unit=" settings",
            initial=len(saved.rows),
            delay=2,
            disable=hidden,
        ):
            saved.add(number, row)
    finally:
        saved.write()
        forget_engines()
        forget_lives()
    return [saved.rows[number] for number in range(len(settings))]


def _here(study: Study, waiting: dict[int, Setting], workers: int) -> Iterator[tuple[int, Row]]:
    """Settings share the predictions of a model of sensors, which another process would have to make again."""
    began = time.monotonic()
    workers = 1 if any(component.sensors for component in study.component.values()) else workers
    while waiting and (workers == 1 or len(waiting) < 3 or time.monotonic() - began < _SECONDS_BEFORE_SHARING):
        number = next(iter(waiting))
        yield number, evaluate(study, waiting.pop(number))
    if waiting:
        yield from in_processes({number: partial(evaluate, study, one) for number, one in waiting.items()}, workers)


def _on_cluster(study: Study, waiting: Mapping[int, Setting], address: str) -> Iterator[tuple[int, Row]]:
    study = _with_its_records(study)
    return zip(waiting, run_all((partial(evaluate, study, one) for one in waiting.values()), address), strict=True)


def _with_its_records(study: Study) -> Study:
    def carrying(keys: Start | Replay | None) -> Any:
        return keys.model_copy(update={"records": Carried.of(keys.records)}) if keys and keys.records else keys

    components = {name: one.model_copy(update={"start": carrying(one.start)}) for name, one in study.component.items()}
    return study.model_copy(update={"component": components, "replay": carrying(study.replay)})


class _Checkpoint:
    """The rows finished so far. Those of another study, or of this one before an edit, are not taken."""

    def __init__(self, path: FilePath | None, study: Study) -> None:
        self.path, self.rows, self._written = path, dict[int, Row](), time.monotonic()
        self._study = "" if path is None else _fingerprint(study)
        if path is not None and Path(path).exists():
            with open_document(path, "sweep", VERSION) as document:
                stored = document["rows"] if document["study"] == self._study else {}
                self.rows = {
                    int(number): {name: _number(one) for name, one in row.items()} for number, row in stored.items()
                }

    def add(self, number: int, row: Row) -> None:
        self.rows[number] = row
        if time.monotonic() - self._written > _SECONDS_BETWEEN_SAVES:
            self.write()

    def write(self) -> None:
        if self.path is not None and self.rows:
            rows = {
                str(number): {name: None if one != one else one for name, one in row.items()}
                for number, row in self.rows.items()
            }
            write_document(self.path, "sweep", VERSION, {"study": self._study, "rows": rows})
        self._written = time.monotonic()


def _fingerprint(study: Study) -> str:
    """Rows that an earlier rule of minimal repair gave are not taken either."""
    rule = "renewal before patch" * any(action.minimal for action in study.action.values())
    return hashlib.sha256((json.dumps(study, default=_plain) + rule).encode()).hexdigest()


def _number(stored: Any) -> Any:
    return float("nan") if stored is None else stored


def _plain(value: Any) -> Any:
    """What a study says, as JSON. Keys left at their defaults are left out, so that new ones change nothing."""
    if isinstance(value, BaseModel):
        given = {name: getattr(value, name) for name in sorted(value.model_fields_set)}
        if isinstance(value, Start | Replay) and value.records is not None:
            given["records"] = hashlib.sha256(open_source(value.records).data).hexdigest()
        return given
    if is_dataclass(value):
        own = {field: getattr(value, field.name) for field in fields(value)}
        return {type(value).__name__: {field.name: one for field, one in own.items() if not _is_default(field, one)}}
    return value.tolist() if hasattr(value, "tolist") else list(value)


def _is_default(field: Field[Any], value: Any) -> bool:
    default = field.default if field.default_factory is MISSING else field.default_factory()
    return type(value) is type(default) and value == default
