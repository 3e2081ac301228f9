"""The strict base of a study's parts, and its errors in plain words."""

from collections.abc import Iterable
from numbers import Real
from typing import TYPE_CHECKING, Annotated, Any, get_args, get_origin

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic_core import ErrorDetails

from dbn_engine import ModelError
from dbn_engine.internal import SUM_TOLERANCE, is_distribution, mended, suggest
from virmalab.study.keys.extent import MOST_SETTINGS, MOST_STATES, range_length

EVERY_COMPONENT = "*"


def _as_text(value: object) -> object:
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else value


def _as_list(value: Any) -> Any:
    if isinstance(value, range) and value[MOST_SETTINGS:]:
        raise ValueError(f"a range may have at most {MOST_SETTINGS:,} values")
    return value.tolist() if hasattr(value, "tolist") else list(value) if isinstance(value, tuple | range) else value


def _as_row(value: Any) -> Any:
    row = _as_list(value)
    is_numeric = isinstance(row, list) and all(isinstance(one, Real) and not isinstance(one, bool) for one in row)
    return mended(row).tolist() if is_numeric and max(map(abs, row), default=0) < 2 and is_distribution(row) else row


Name = Annotated[str, BeforeValidator(_as_text), Field(min_length=1)]
Money = Annotated[float, Field(ge=0, le=1e30)]
Chance = Annotated[float, Field(ge=0, le=1)]
Steps = Annotated[int, Field(ge=0, le=1_000_000)]
Interval = Annotated[int, Field(ge=1, le=1_000_000)]
Listed = BeforeValidator(_as_list)
States = Annotated[list[Name], Field(max_length=MOST_STATES), Listed]
Matrix = Annotated[list[Annotated[list[Chance], BeforeValidator(_as_row)]], Listed]


def choices(value: Any) -> list[Any]:
    """One value stands for a list with no other choice."""
    listed = _as_list(_from_range(value) if isinstance(value, dict) and {"from", "to"} <= value.keys() else value)
    if listed == []:
        raise ValueError("a list of choices cannot be empty")
    return listed if isinstance(listed, list) else [value]


def _from_range(keys: dict[str, Any]) -> list[Any]:
    """`{ from, to, by }`, with both ends included."""
    if (length := range_length(keys)) is None or length > MOST_SETTINGS:
        raise ValueError(
            f"a range is written like {{ from = 2, to = 10, by = 2 }}, with at most {MOST_SETTINGS:,} values"
        )
    return [round(keys["from"] + keys.get("by", 1) * place, 12) for place in range(length)]


def _by_component(value: Any) -> Any:
    return value if isinstance(value, dict) else {EVERY_COMPONENT: value}


Choices = BeforeValidator(choices)
ByComponent = BeforeValidator(_by_component)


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
