"""Maintenance policies, and the settings that their lists of choices make."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Annotated, Any

from virmalab.study.schema import Choices, Interval, Name, Part


@dataclass(frozen=True)
class Setting:
    """A policy with every choice made. `chosen` holds those for which it offered several."""

    policy: str
    on_failure: str
    inspect: Mapping[str, int]
    when_diagnosed: Mapping[str, str]
    chosen: Mapping[str, Any]

    def __str__(self) -> str:
        return "; ".join(f"{key} = {value}" for key, value in self.chosen.items())


class Policy(Part):
    """Any value may be a list of choices, and every combination is a setting to evaluate."""

    on_failure: Annotated[list[Name], Choices]
    inspect: dict[Name, Annotated[list[Interval], Choices]] = {}
    when_diagnosed: Annotated[list[dict[Name, Annotated[list[Name], Choices]]], Choices] = [{}]

    def settings(self, name: str) -> Iterator[Setting]:
        rules = [rule for table in self.when_diagnosed for rule in _combinations(table)]
        offered: dict[str, list[Any]] = {"on_failure": self.on_failure}
        offered |= {f"inspect.{device}": intervals for device, intervals in self.inspect.items()}
        offered["when_diagnosed"] = rules
        for made in _combinations(offered):
            inspect = {device: made[f"inspect.{device}"] for device in self.inspect}
            chosen = {key: _shown(value) for key, value in made.items() if len(offered[key]) > 1}
            yield Setting(name, made["on_failure"], inspect, made["when_diagnosed"], chosen)


def _combinations(offered: Mapping[str, list[Any]]) -> Iterator[dict[str, Any]]:
    return (dict(zip(offered, values, strict=True)) for values in product(*offered.values()))


def _shown(value: Any) -> Any:
    if isinstance(value, dict):
        return ", ".join(f"{state}: {action}" for state, action in value.items()) or "never"
    return value
