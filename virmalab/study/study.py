"""A study, as its file or Python describes it."""

from __future__ import annotations

import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import Field, model_validator

from dbn_engine import FileError, ModelError
from dbn_engine.files.storage import FilePath
from virmalab.records.text import read_text
from virmalab.study.component import Component
from virmalab.study.policy import Policy, Setting
from virmalab.study.schema import Interval, Matrix, Money, Name, Part, Steps, check_name, check_square

if TYPE_CHECKING:
    from virmalab.study.results import StudyResults

VERSION = 1


class System(Part):
    down_cost: Money = 0.0


class Device(Part):
    """`confusion` has a row for each true state and a column for each reading; without it the device is perfect."""

    cost: Money = 0.0
    confusion: Matrix | None = None


class Action(Part):
    """It starts `delay` steps after it is ordered, takes `duration` steps, and leads to `to`, or the first state."""

    cost: Money = 0.0
    delay: Steps = 0
    duration: Steps = 0
    to: Name | None = None


class Study(Part):
    """The keys are those of a study file. `step` names the unit of time."""

    version: int = VERSION
    title: str = "Maintenance study"
    step: str = "step"
    horizon: Interval | None = None
    discount: Annotated[float, Field(gt=0, le=1)] = 1.0
    system: System = System()
    component: dict[Name, Component]
    device: dict[Name, Device] = {}
    action: dict[Name, Action]
    policy: dict[Name, Policy]

    @staticmethod
    def load(path: FilePath) -> Study:
        """Read a study file. The model files that it names are found from its own folder."""
        try:
            keys = tomllib.loads(read_text(path))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise FileError(f"{path}: not valid TOML: {error}") from None
        if keys.get("version", VERSION) != VERSION:
            raise FileError(f"{path}: its format has version {keys['version']!r}, and this release reads {VERSION}")
        try:
            return Study(**_with_paths_from(Path(path).parent, keys))
        except ModelError as error:
            raise FileError(f"{path}: {error}") from None

    def run(self, *, progress: bool | None = None) -> StudyResults:
        """Evaluate every setting of every policy. Long work shows a progress bar: by default on a terminal only."""
        from virmalab.study.results import evaluate

        return evaluate(self, progress)

    @property
    def settings(self) -> list[Setting]:
        return [setting for name, policy in self.policy.items() for setting in policy.settings(name)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.component) != 1:
            raise ValueError(f"component: a study takes one component, and this has {len(self.component)}")
        if not self.policy:
            raise ValueError("policy: a study needs at least one")
        (states,) = (component.labels for component in self.component.values())
        for name, device in self.device.items():
            if device.confusion is not None:
                check_square(f"device.{name}.confusion", device.confusion, states)
        for name, action in self.action.items():
            check_name(f"action.{name}.to", action.to or states[0], states[:-1], "working state")
        for name, policy in self.policy.items():
            self._check_policy(f"policy.{name}", policy, states)
        return self

    def _check_policy(self, key: str, policy: Policy, states: list[str]) -> None:
        for action in policy.on_failure:
            check_name(f"{key}.on_failure", action, self.action, "action")
        for device in policy.inspect:
            check_name(f"{key}.inspect", device, self.device, "device")
        for state, actions in (rule for table in policy.when_diagnosed for rule in table.items()):
            check_name(f"{key}.when_diagnosed", state, states, "state")
            for action in actions:
                check_name(f"{key}.when_diagnosed.{state}", action, self.action, "action")
            if not policy.inspect:
                raise ValueError(f"{key}.when_diagnosed: there are no readings to act on; add inspect")


def _with_paths_from(folder: Path, keys: dict[str, Any]) -> dict[str, Any]:
    components = keys.get("component")
    for component in components.values() if isinstance(components, dict) else ():
        if isinstance(component, dict) and isinstance(component.get("model"), str):
            component["model"] = folder / component["model"]
    return keys
