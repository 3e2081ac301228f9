"""A study, as its file or Python describes it."""

from __future__ import annotations

import tomllib
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from pydantic import model_validator

from dbn_engine import FileError, ModelError
from dbn_engine.internal import FilePath
from virmalab.records.text_files import read_text
from virmalab.study.keys.checks import check_study
from virmalab.study.keys.extent import MOST_BYTES, MOST_LEVELS, check_extent, check_text
from virmalab.study.keys.timing import in_study_steps
from virmalab.study.keys.top import VERSION, StudyKeys

if TYPE_CHECKING:
    from virmalab.study.results import StudyResults

_FILES = {("wear", "model"), ("start", "records"), ("replay", "records")}


class Study(StudyKeys):
    """The keys are those of a study file. `step` names the unit of time, to which models are converted."""

    @staticmethod
    def load(path: FilePath) -> Study:
        """Read a study file. The model files that it names are found from its own folder."""
        keys = _read_keys(path)
        if keys.get("version", VERSION) != VERSION:
            raise FileError(f"{path}: its format has version {keys['version']!r}, and this release reads {VERSION}")
        try:
            return Study(**_with_paths_from(Path(path).parent, keys))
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
        from virmalab.study.ranking import ranked
        from virmalab.study.results import StudyResults
        from virmalab.study.sweep import run_sweep

        return StudyResults(self, *ranked(self, run_sweep(self, workers, scheduler, checkpoint, progress)))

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
        keys = tomllib.loads(text)
        check_extent(keys)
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


def _with_paths_from(folder: Path, value: Any, outer: str = "", key: str = "") -> Any:
    """The keys, with each file that they name found from the study's folder."""
    if not isinstance(value, dict):
        return folder / value.replace("\\", "/") if (outer, key) in _FILES and isinstance(value, str) else value
    table = "wear" if outer == "component" or key == "believes" else key
    return {inner: _with_paths_from(folder, one, table, inner) for inner, one in value.items()}
