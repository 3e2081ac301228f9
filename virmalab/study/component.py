"""A component of a study, and how it wears."""

from dataclasses import fields
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, model_validator

from dbn_engine.files.parameter_format import decode_duration
from dbn_engine.laws.durations import FAMILIES
from networks import GDM
from virmalab.model import Model
from virmalab.study.schema import Listed, Matrix, Money, Name, Part, check_name, check_square


def _as_stay(law: Any) -> Any:
    if not isinstance(law, dict):
        return law
    if len(law) != 1 or not isinstance(parameters := next(iter(law.values())), dict):
        raise ValueError("a law is written like { weibull = { scale = 12, shape = 2 } }, or as a list of probabilities")
    family = next(iter(law))
    check_name(family, family, FAMILIES, "family of laws")
    names = [field.name for field in fields(FAMILIES[family])]
    for name in parameters:
        check_name(family, name, names, "parameter")
    if len(parameters) < len(names):
        raise ValueError(f"{family} needs {' and '.join(names)}")
    return decode_duration(law)


def _as_model(model: Any) -> Any:
    model = Model.load(model) if isinstance(model, str | Path) else model
    model = model.degradation if isinstance(model, Model) else model
    if not isinstance(model, GDM):
        raise ValueError("should name the file of a gdm model; a study takes no modes")
    return model


class Component(Part):
    """It wears by one of `transitions`, `sojourn` and `model`. The last state is the failure."""

    states: Annotated[list[Name], Listed] | None = None
    transitions: Matrix | None = None
    sojourn: Annotated[list[Annotated[Any, BeforeValidator(_as_stay)]], Listed] | None = None
    model: Annotated[Any, BeforeValidator(_as_model)] = None
    running_cost: dict[Name, Money] = {}

    @cached_property
    def labels(self) -> list[str]:
        return [str(state) for state in self.states or self.model.states]

    @cached_property
    def stays(self) -> GDM | None:
        """The duration model, unless the wear is a Markov chain."""
        return self.model if self.sojourn is None else GDM(self.labels, self.sojourn)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(wear is not None for wear in (self.transitions, self.sojourn, self.model)) != 1:
            raise ValueError("give one of transitions, sojourn and model")
        if (self.states is None) == (self.model is None):
            raise ValueError("states goes with transitions and sojourn; a model has its own")
        if self.states is not None and not 2 <= len(self.states) == len(set(self.states)):
            raise ValueError("states: needs two or more different names")
        for state in self.running_cost:
            check_name("running_cost", state, self.labels, "state")
        if self.stays is None and self.transitions is not None:
            check_square("transitions", self.transitions, self.labels)
            if any(self.transitions[-1][:-1]):
                raise ValueError(f"transitions: {self.labels[-1]!r} is the failure, which only an action can end")
        return self
