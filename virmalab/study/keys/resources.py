"""The system, its contexts, and the devices and actions at its disposal."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from dbn_engine.internal import LONGEST_SOJOURN
from virmalab.study.keys.extent import MOST_SETTINGS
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
    """What a study's components make together: the table `system`.

    Parameters
    ----------
    needs : int, optional
        How many components must be up for the system to be up. By default all.
    down_cost : float, default 0
        Paid in each step in which the system is down.
    setup_cost : float, default 0
        Paid once in each step in which any action starts.
    crew : int, optional
        The most components under repair at once. By default there is no limit.

    Examples
    --------
    >>> from virmalab import System
    >>> System(needs=2, down_cost=500).down_cost
    500.0
    """

    needs: Interval | None = None
    down_cost: Money = 0.0
    setup_cost: Money = 0.0
    crew: Interval | None = None


class Context(Section):
    """An outside condition that nothing else affects, such as the season: a table `context.NAME`.

    It can change a component's speed of wear and a device's errors. Give one of `transitions` and `cycle`.

    Parameters
    ----------
    states : list of str
        The first is that of step 0.
    transitions : matrix, optional
        The transition matrix, with a row for each state.
    cycle : list of int, optional
        The fixed sojourn time in each state, in steps. The states follow each other in their order, round and round.

    Examples
    --------
    >>> from virmalab import Context
    >>> Context(states=["summer", "winter"], cycle=[8, 4]).cycle
    [8, 4]
    """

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
    """A way to inspect a component: a table `device.NAME`.

    Parameters
    ----------
    cost : float or dict, default 0
        Of one reading of one component; or that by the component's name.
    confusion : matrix or dict, optional
        The emission probabilities, with a row for each true state and a column for each reading; or a matrix for each
        state of one context, as `{context: {state: matrix}}`. By default the device is perfect. It takes none for a
        component with a model of sensors.

    Examples
    --------
    >>> from virmalab import Device
    >>> Device(cost=2, confusion={"season": {"summer": [[1, 0], [0, 1]], "winter": [[0.9, 0.1], [0, 1]]}}).context
    'season'
    """

    cost: ByComponent[Money] = {EVERY_COMPONENT: 0.0}
    confusion: Annotated[dict[Name, dict[Name, Matrix]], BeforeValidator(_by_context), Field(max_length=1)] = {}

    @property
    def context(self) -> str | None:
        """The name of the context on which the confusion depends, or None."""
        return next((name for name in self.confusion if name != EVERY_COMPONENT), None)

    @property
    def matrices(self) -> dict[str, list[list[float]]]:
        """The confusion matrices by the context's state, or a single one under "*". A perfect device has none."""
        return next(iter(self.confusion.values()), {})


class Action(Section):
    """Work that a policy can order: a table `action.NAME`.

    Each key but `minimal` may also be a dict of values by the component's name.

    Parameters
    ----------
    cost : float, default 0
        Paid when it starts.
    delay : int, default 0
        The steps from its order until it is due.
    duration : int, default 0
        The steps for which the component is under repair.
    success : float, default 1
        The probability that it has its effect. Otherwise it still takes its cost and time.
    to : str, optional
        The working state that it leads to. By default the first.
    minimal : bool, default False
        Whether it is a minimal repair, which only undoes a failure. It then takes no `to`.

    Examples
    --------
    >>> from virmalab import Action
    >>> Action(cost={"pump": 30, "motor": 90}, delay=2).cost
    {'pump': 30.0, 'motor': 90.0}
    """

    cost: ByComponent[Money] = {EVERY_COMPONENT: 0.0}
    delay: ByComponent[Wait] = {EVERY_COMPONENT: 0}
    duration: ByComponent[Wait] = {EVERY_COMPONENT: 0}
    success: ByComponent[Probability] = {EVERY_COMPONENT: 1.0}
    to: ByComponent[Name] = {}
    minimal: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.minimal and self.to:
            raise ValueError("a minimal action has no `to`")
        return self


class Constraints(Section):
    """What a setting must meet in order to be recommended: the table `constraints`.

    Parameters
    ----------
    min_availability : float, default 0
        The least share of the steps in which the system is up.
    max_failure_rate : float, optional
        The most failures of components per step. An estimated rate must meet it by two standard errors.

    Examples
    --------
    >>> from virmalab import Constraints
    >>> Constraints(min_availability=0.99).max_failure_rate
    inf
    """

    min_availability: Probability = 0.0
    max_failure_rate: Annotated[float, Field(ge=0)] = float("inf")


class Simulation(Section):
    """The Monte Carlo simulation of settings that cannot be solved exactly: the table `simulation`.

    Parameters
    ----------
    seed : int, default 0
        Of the common random numbers that all settings meet, of a replay's bootstrap, and of the `draws`.
    precision : float, default 0.005
        The standard error to reach, as a share of the cost.
    max_steps : int, default 200,000,000
        The steps, over all paths, after which a setting's simulation stops with a warning.
    always : bool, default False
        Whether to simulate even what can be solved exactly.
    max_lives : int, default 3,000
        The lives of a component with a model of sensors after which it stops likewise.
    draws : int, optional
        Under how many draws of the fitted parameters the recommendation is checked; 0 for none. By default from 20 to
        200, by the size of the study.

    Examples
    --------
    >>> from virmalab import Simulation
    >>> Simulation(precision=0.02, always=True).seed
    0
    """

    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    precision: Annotated[float, Field(gt=0, lt=1)] = 0.005
    max_steps: Annotated[int, Field(ge=1)] = 200_000_000
    always: bool = False
    max_lives: Annotated[int, Field(ge=1)] = 3000
    draws: Annotated[int, Field(ge=0, le=MOST_SETTINGS)] | None = None


class Replay(Section):
    """Judges the policies on recorded lives, in place of those that the model gives: the table `replay`.

    The study must have a single component, whose `Model` was fitted to sensors and whose failures are evident; actions
    that always succeed; and no horizon or discount.

    Parameters
    ----------
    records : path
        The file of lives, with the columns that the model was fitted to.
    folds : int, default 5
        The units are dealt into so many folds, and each fold is predicted by the model fitted anew to the others.

    Examples
    --------
    >>> from virmalab import Replay
    >>> Replay(records="lives.csv").folds
    5
    """

    records: str | Path
    folds: Annotated[int, Field(ge=2)] = 5


def of_component(values: dict[str, Any], component: str) -> Any:
    return values.get(component, values.get(EVERY_COMPONENT))
