"""The system, its contexts, and the devices and actions at its disposal."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from dbn_engine.internal import LONGEST_SOJOURN
from virmalab.study.keys.schema import Section, check_square
from virmalab.study.keys.values import (
    EVERY_COMPONENT,
    ByComponent,
    Interval,
    Listed,
    Matrix,
    Money,
    Name,
    Probability,
    States,
)

Wait = Annotated[int, Field(ge=0, le=LONGEST_SOJOURN)]


class System(Section):
    """It is down when fewer than `needs` components are up. At most `crew` are under repair at once."""

    needs: Interval | None = None
    down_cost: Money = 0.0
    setup_cost: Money = 0.0
    crew: Interval | None = None


class Context(Section):
    """A chain that nothing else affects. It moves by `transitions`, or round a `cycle` of fixed stays."""

    states: States
    transitions: Matrix | None = None
    cycle: Annotated[list[Interval], Listed] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 0 < len(self.states) == len(set(self.states)):
            raise ValueError("states: needs one or more different names")
        if (self.transitions is None) == (self.cycle is None):
            raise ValueError("give one of transitions and cycle")
        if self.transitions is not None:
            check_square("transitions", self.transitions, self.states)
        elif len(self.cycle or ()) != len(self.states):
            raise ValueError("cycle: needs a sojourn time for each state")
        return self


def _by_context(confusion: Any) -> Any:
    return confusion if isinstance(confusion, dict) else {EVERY_COMPONENT: {EVERY_COMPONENT: confusion}}


class Device(Section):
    """`confusion` has a row for each true state and a column for each reading; without it the device is perfect.

    It may be given for each state of one context, as `{context: {state: matrix}}`.
    """

    cost: Annotated[dict[Name, Money], ByComponent] = {EVERY_COMPONENT: 0.0}
    confusion: Annotated[dict[Name, dict[Name, Matrix]], BeforeValidator(_by_context), Field(max_length=1)] = {}

    @property
    def context(self) -> str | None:
        return next((name for name in self.confusion if name != EVERY_COMPONENT), None)

    @property
    def matrices(self) -> dict[str, list[list[float]]]:
        return next(iter(self.confusion.values()), {})


class Action(Section):
    """It starts `delay` steps after it is ordered, takes `duration` steps, and with chance `success` leads to the
    state `to`, or the first. A `minimal` one only undoes a failure. Each value may be a table by component.
    """

    cost: Annotated[dict[Name, Money], ByComponent] = {EVERY_COMPONENT: 0.0}
    delay: Annotated[dict[Name, Wait], ByComponent] = {EVERY_COMPONENT: 0}
    duration: Annotated[dict[Name, Wait], ByComponent] = {EVERY_COMPONENT: 0}
    success: Annotated[dict[Name, Probability], ByComponent] = {EVERY_COMPONENT: 1.0}
    to: Annotated[dict[Name, Name], ByComponent] = {}
    minimal: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.minimal and self.to:
            raise ValueError("a minimal action has no `to`")
        return self


class Constraints(Section):
    """What a setting must meet in order to be recommended."""

    min_availability: Probability = 0.0
    max_failure_rate: Annotated[float, Field(ge=0)] = float("inf")


class Simulation(Section):
    """How to simulate what cannot be solved exactly, or `always`. `precision` is the cost's relative standard error."""

    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    precision: Annotated[float, Field(gt=0, lt=1)] = 0.005
    max_steps: Annotated[int, Field(ge=1)] = 200_000_000
    always: bool = False
    max_lives: Annotated[int, Field(ge=1)] = 3000


class Replay(Section):
    """Follow each policy through these recorded lives, with the model fitted anew in each of the `folds`."""

    records: str | Path
    folds: Annotated[int, Field(ge=2)] = 5


def of_component(values: dict[str, Any], component: str) -> Any:
    return values.get(component, values.get(EVERY_COMPONENT))
