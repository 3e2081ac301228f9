"""What the models of grades and of sensors have in common."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

from dbn_engine import DBNError
from virmalab.models.forecast import Forecast
from virmalab.records.cells import texts
from virmalab.records.dates import parse_step
from virmalab.records.grade_format import GradeFormat
from virmalab.records.sensor_format import SensorFormat
from virmalab.records.sources import Sources

EM_OPTIONS = frozenset(
    {"restarts", "seed", "max_iterations", "tolerance", "accelerate", "progress", "memory", "threads"}
)


@dataclass(frozen=True, eq=False)
class StoredModel:
    """All that a model file holds. `virmalab.Model` describes the fields."""

    degradation: Any
    layout: GradeFormat | SensorFormat
    _: KW_ONLY
    summary: str = ""
    kind: str = ""
    options: Mapping[str, Any] = field(default_factory=dict)


class ModelFamily(ABC):
    """The kinds of model that read one sort of records."""

    kinds: ClassVar[Collection[str]]

    @abstractmethod
    def fit(self, data: Sources, kind: str, scheduler: str | None, **options: Any) -> StoredModel: ...

    @abstractmethod
    def forecasts(
        self, model: Any, layout: Any, data: Sources, at: str, scheduler: str | None, **options: Any
    ) -> Iterator[Forecast]:
        """Block by block."""

    @abstractmethod
    def contents(self, fitted: StoredModel) -> dict[str, Any]:
        """The keys of a model file that are the family's own, with objects that `encode_object` takes."""

    @abstractmethod
    def restore(self, document: dict[str, Any]) -> tuple[Any, Any, bool]:
        """The model and the layout in a file, and whether they fit together."""


def take_options(options: dict[str, Any], names: Iterable[str], lists: Collection[str]) -> dict[str, Any]:
    """Removes those of a layout from a user's options, and gives them parsed."""
    taken = {name: options.pop(name) for name in names if name in options}
    taken |= {name: texts(taken[name]) for name in lists if name in taken}
    if "unit" in taken:
        taken["unit"] = unit_key(taken["unit"])
    return taken | {"step": parse_step(taken.get("step"))}


def unit_key(unit: Any) -> Any:
    """A list of columns as the command line gives it."""
    return ",".join(map(str, unit)) if isinstance(unit, list | tuple) else unit


def check_options(given: Iterable[str], known: Collection[str], model: str) -> None:
    if extra := [name for name in given if name not in known]:
        raise DBNError(f"the option {extra[0].replace('_', '-')} does not go with the model {model}")
