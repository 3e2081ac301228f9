"""The top of a study file, which holds all its tables."""

from typing import Annotated

from pydantic import Field, PrivateAttr

from virmalab.study.keys.component import Component
from virmalab.study.keys.policy import Policy, Setting
from virmalab.study.keys.resources import Action, Constraints, Context, Device, Replay, Simulation, System
from virmalab.study.keys.schema import Section
from virmalab.study.keys.values import Interval, Name

VERSION = 1


class StudyKeys(Section):
    """What a study says. `virmalab.Study` describes the keys, checks them and runs it."""

    version: int = VERSION
    title: str = "Maintenance study"
    step: str = "step"
    currency: str = ""
    steps_per_year: Annotated[float, Field(gt=0, le=1e9)] | None = None
    horizon: Interval | None = None
    discount: Annotated[float, Field(gt=0, le=1)] = 1.0
    system: System = System()
    constraints: Constraints = Constraints()
    simulation: Simulation = Simulation()
    replay: Replay | None = None
    context: dict[Name, Context] = {}
    component: dict[Name, Component]
    device: dict[Name, Device] = {}
    action: dict[Name, Action]
    policy: dict[Name, Policy]
    _notes: list[str] = PrivateAttr([])

    @property
    def settings(self) -> list[Setting]:
        """Every combination of each policy's choices, in the order of the file."""
        return [setting for name, policy in self.policy.items() for setting in policy.settings(name)]
