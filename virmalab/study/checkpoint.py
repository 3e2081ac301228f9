"""The file of an unfinished sweep."""

import hashlib
import json
import time
from dataclasses import MISSING, Field, fields, is_dataclass
from math import nan
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from dbn_engine.internal import FilePath, open_document, write_document
from virmalab.records.sources import open_source
from virmalab.study.indicators import ResultRow
from virmalab.study.keys.component import Start
from virmalab.study.keys.resources import Replay
from virmalab.study.keys.top import StudyKeys

VERSION = 1
_SECONDS_BETWEEN_SAVES = 2.0


class Checkpoint:
    """The rows finished so far. Those of another study, or of this one before an edit, are not taken.

    `draws` has the rows under draws of the parameters, each by a digest of its draw.
    """

    def __init__(self, path: FilePath | None, study: StudyKeys) -> None:
        self.path = path
        self.rows: dict[int, ResultRow] = {}
        self.draws: dict[str, ResultRow] = {}
        self._written = time.monotonic()
        self._study = "" if path is None else _fingerprint(study)
        if path is not None and Path(path).exists():
            with open_document(path, "sweep", VERSION) as document:
                if document["study"] == self._study:
                    self.rows = {int(number): _with_nan(row) for number, row in document["rows"].items()}
                    self.draws = {key: _with_nan(row) for key, row in document.get("draws", {}).items()}

    def add(self, number: int, row: ResultRow) -> None:
        self.rows[number] = row
        self._write_if_due()

    def add_draw(self, key: str, row: ResultRow) -> None:
        self.draws[key] = row
        self._write_if_due()

    def _write_if_due(self) -> None:
        if time.monotonic() - self._written > _SECONDS_BETWEEN_SAVES:
            self.write()

    def write(self) -> None:
        if self.path is not None and (self.rows or self.draws):
            rows = {str(number): _without_nan(row) for number, row in self.rows.items()}
            draws = {"draws": {key: _without_nan(row) for key, row in self.draws.items()}} if self.draws else {}
            write_document(self.path, "sweep", VERSION, {"study": self._study, "rows": rows} | draws)
        self._written = time.monotonic()


def _fingerprint(study: StudyKeys) -> str:
    """Rows that an earlier rule of minimal repair gave are not taken either."""
    rule = "renewal before patch" * any(action.minimal for action in study.action.values())
    return digest(study, rule)


def digest(value: Any, suffix: str = "") -> str:
    return hashlib.sha256((json.dumps(value, default=_plain) + suffix).encode()).hexdigest()


def _with_nan(row: ResultRow) -> ResultRow:
    return {name: nan if one is None else one for name, one in row.items()}


def _without_nan(row: ResultRow) -> ResultRow:
    return {name: None if one != one else one for name, one in row.items()}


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
