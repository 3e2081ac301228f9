"""The types of a study's values, and the shorthands that stand for them."""

from numbers import Real
from typing import Annotated, Any, TypeVar

from pydantic import BeforeValidator, Field

from dbn_engine.internal import is_distribution, mended
from virmalab.study.keys.extent import MOST_SETTINGS, MOST_STATES, range_length

EVERY_COMPONENT = "*"


def _as_text(value: object) -> object:
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else value


def _as_list(value: Any) -> Any:
    if isinstance(value, range) and value[MOST_SETTINGS:]:
        raise ValueError(f"a range may have at most {MOST_SETTINGS:,} values")
    if hasattr(value, "tolist"):
        return value.tolist()
    return list(value) if isinstance(value, tuple | range) else value


def _as_row(value: Any) -> Any:
    row = _as_list(value)
    is_numeric = isinstance(row, list) and all(isinstance(one, Real) and not isinstance(one, bool) for one in row)
    return mended(row).tolist() if is_numeric and max(map(abs, row), default=0) < 2 and is_distribution(row) else row


Name = Annotated[str, BeforeValidator(_as_text), Field(min_length=1)]
Money = Annotated[float, Field(ge=0, le=1e30)]
Probability = Annotated[float, Field(ge=0, le=1)]
Steps = Annotated[int, Field(ge=0, le=1_000_000)]
Interval = Annotated[int, Field(ge=1, le=1_000_000)]
Listed = BeforeValidator(_as_list)
States = Annotated[list[Name], Field(max_length=MOST_STATES), Listed]
Matrix = Annotated[list[Annotated[list[Probability], BeforeValidator(_as_row)]], Listed]


def _as_choices(value: Any) -> list[Any]:
    """One value stands for a list with no other choice."""
    listed = _as_list(_from_range(value) if isinstance(value, dict) and {"from", "to"} <= value.keys() else value)
    if listed == []:
        raise ValueError("a list of choices cannot be empty")
    return listed if isinstance(listed, list) else [value]


def _from_range(keys: dict[str, Any]) -> list[Any]:
    """`{ from, to, by }`, with both ends included."""
    if (length := range_length(keys)) is None or length > MOST_SETTINGS:
        example = "{ from = 2, to = 10, by = 2 }"
        raise ValueError(f"a range is written like {example}, with at most {MOST_SETTINGS:,} values")
    return [round(keys["from"] + keys.get("by", 1) * place, 12) for place in range(length)]


def _by_component(value: Any) -> Any:
    return value if isinstance(value, dict) else {EVERY_COMPONENT: value}


Choices = BeforeValidator(_as_choices)
_Each = TypeVar("_Each")
ByComponent = Annotated[dict[Name, _Each], BeforeValidator(_by_component)]
