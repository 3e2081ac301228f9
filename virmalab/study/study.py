"""A study, as its file or Python describes it."""

from __future__ import annotations

import tomllib
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import Field, PrivateAttr, model_validator

from dbn_engine import FileError, ModelError
from dbn_engine.internal import FilePath
from virmalab.records.text_files import read_text
from virmalab.study.keys.checks import check_study
from virmalab.study.keys.component import Component
from virmalab.study.keys.extent import MOST_BYTES, MOST_LEVELS, check_extent, check_text
from virmalab.study.keys.policy import Policy, Setting
from virmalab.study.keys.resources import Action, Constraints, Context, Device, Replay, Simulation, System
from virmalab.study.keys.schema import Interval, Name, Section
from virmalab.study.keys.timing import in_study_steps

if TYPE_CHECKING:
    from virmalab.study.results import StudyResults

VERSION = 1
_FILES = {("wear", "model"), ("start", "records"), ("replay", "records")}


class Study(Section):
    """The keys are those of a study file. `step` names the unit of time, to which models are converted."""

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
    _time_notes: list[str] = PrivateAttr([])

    @staticmethod
    def load(path: FilePath) -> Study:
        """Read a study file. The model files that it names are found from its own folder."""
        keys = _read_keys(path)
        if keys.get("version", VERSION) != VERSION:
            raise FileError(f"{path}: its format has version {keys['version']!r}, and this release reads {VERSION}")
        try:
            return Study(**_with_paths_from(Path(path).parent, keys, ""))
        except ModelError as error:
            raise FileError(f"{path}: {error}") from None

    def run(
        self,
        *,
        workers: int = 1,
        scheduler: str | None = None,
        checkpoint: FilePath | None = None,
        progress: bool | None = None,
    ) -> StudyResults:
        """Evaluate every setting of every policy.

        A long sweep is shared among `workers` processes, or the Dask cluster at `scheduler`. Finished settings go
        to the file `checkpoint`, from which a later run resumes. Progress shows by default on a terminal only.
        """
        from virmalab.study.results import rank
        from virmalab.study.sweep import sweep

        return rank(self, sweep(self, workers, scheduler, checkpoint, progress))

    @property
    def settings(self) -> list[Setting]:
        return [setting for name, policy in self.policy.items() for setting in policy.settings(name)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_study(self)
        converted, self._time_notes = in_study_steps(self)
        self.__dict__.update(converted)
        for note in self._time_notes:
            warnings.warn(note, stacklevel=2)
        return self


def _read_keys(path: FilePath) -> dict[str, Any]:
    text = read_text(path, MOST_BYTES)
    try:
        check_text(text)
        check_extent(keys := tomllib.loads(text))
    except RecursionError:
        raise FileError(f"{path}: nested too deeply, the limit is {MOST_LEVELS} levels") from None
    except tomllib.TOMLDecodeError as error:
        raise FileError(f"{path}: not valid TOML: {error}{_hint(text, str(error))}") from None
    except ValueError as error:
        raise FileError(f"{path}: {str(error).partition('; use sys.')[0]}") from None
    return keys


def _hint(text: str, problem: str) -> str:
    """For the slips that Windows and word processors invite."""
    if any(word in problem for word in ("Unescaped", "hex value")):
        return "; write a path with / or in 'single quotes'"
    return '; use straight quotes (")' * ("\N{LEFT DOUBLE QUOTATION MARK}" in text)


def _with_paths_from(folder: Path, value: Any, key: str) -> Any:
    """The keys, with each file that they name found from the study's folder."""
    if isinstance(value, dict):
        return {
            inner: folder / one.replace("\\", "/")
            if (key, inner) in _FILES and isinstance(one, str)
            else _with_paths_from(folder, one, _kind(key, inner))
            for inner, one in value.items()
        }
    return value


def _kind(outer: str, key: str) -> str:
    return "wear" if outer == "component" or key == "believes" else key
