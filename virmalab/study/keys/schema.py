"""The strict base of a study's parts, and its errors in plain words."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated, Any, get_args, get_origin

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic_core import ErrorDetails

from dbn_engine import ModelError
from dbn_engine.internal import SUM_TOLERANCE, suggest
from virmalab.study.keys.values import EVERY_COMPONENT

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)


def _in_python_types(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _in_python_types(one) for key, one in value.items()}
    if isinstance(value, list):
        return list(map(_in_python_types, value))
    return value.item() if isinstance(value, np.generic) else value


class _PlainErrors(ModelMetaclass):
    def __call__(self, /, **keys: Any) -> Any:
        try:
            return super().__call__(**_in_python_types(keys))
        except ValidationError as error:
            # A misspelt key also shows up as a missing one, and is the cause.
            first = min(error.errors(), key=lambda one: one["type"] != "extra_forbidden")
            raise ModelError(_explain(self, first)) from None


class Section(BaseModel, metaclass=_PlainErrors):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, arbitrary_types_allowed=True)


def _explain(root: type, error: ErrorDetails) -> str:
    place = error["loc"]
    key = ".".join(part for part in place if isinstance(part, str) and part not in ("[key]", EVERY_COMPONENT))
    if error["type"] == "extra_forbidden":
        problem = f"unknown key; {suggest(place[-1], _part_at(root, place[:-1]).model_fields)}"
    elif error["type"] == "missing":
        problem = "this key is needed"
    elif error["type"] == "too_long":
        problem = f"too many, the limit is {error['ctx']['max_length']:,}"
    elif error["type"] == "value_error":
        problem = str(error["ctx"]["error"])
    else:
        wanted = "should be a table of keys" if error["type"] in ("model_type", "dict_type") else error["msg"]
        problem = f"{wanted.removeprefix('Input ')}, not {error['input']!r:.60}"
    return f"{key}: {problem}" if key else problem


def _part_at(part: Any, place: Iterable[object]) -> type[Section]:
    steps = iter(place)
    for key in steps:
        kind = part.model_fields[key].annotation
        while not (isinstance(kind, type) and issubclass(kind, Section)):
            if get_origin(kind) in (dict, list):
                next(steps)
            kind = [one for one in get_args(kind) if one is not type(None)][0 if get_origin(kind) is Annotated else -1]
        part = kind
    return part


def check_name(key: str, name: object, known: Iterable[object], kind: str) -> None:
    if name not in known:
        raise ValueError(f"{key}: {name!r} is no {kind}; {suggest(name, known)}")


def check_square(key: str, matrix: list[list[float]], states: list[str]) -> None:
    if len(matrix) != len(states) or any(len(row) != len(states) for row in matrix):
        raise ValueError(f"{key}: needs {len(states)} rows of {len(states)} probabilities, one for each state")
    for state, row in zip(states, matrix, strict=True):
        if abs(sum(row) - 1) > SUM_TOLERANCE:
            raise ValueError(f"{key}: the row for {state!r} sums to {sum(row):.12g}, not 1")
