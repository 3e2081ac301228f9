"""Which sort of backtest the user's models and options ask for."""

from collections.abc import Mapping, Sequence
from typing import Any

from dbn_engine import DBNError
from dbn_engine.internal import check_choice
from virmalab.backtest.grade_cases import GradeCases
from virmalab.backtest.holdout import Cases, Holdout
from virmalab.backtest.lifetime_cases import LIFETIME, LifetimeCases
from virmalab.models.grades import Grades
from virmalab.models.kinds import KINDS
from virmalab.records.cells import texts
from virmalab.records.sources import Sources

_ONLY_OF_LIFETIMES = {"law", "log", "log_until", "entry", "since", "count", "total", "plain"}
_ONLY_OF_GRADES = {"bands", "failed", "repair", "confusion", "first_seen", "exact_failures"}
_NOT_OF_SENSORS = {"installed", "covariates"}
_ONLY_OF_SENSORS = {"threshold", "format", "regimes", "labels", "health_index", "baseline", "unmarked_repairs"}


def model_names(models: Sequence[str] | str | None, options: Mapping[str, Any]) -> list[str]:
    if models is None:
        return [_implied(set(options))]
    names = list(dict.fromkeys(texts(models)))
    for name in names:
        check_choice("model", name.partition(":")[0], [*KINDS, *Grades.kinds, LIFETIME])
    if len(set(map(_family, names))) > 1:
        raise DBNError(f"the models {', '.join(names)} read different records, so judge them one sort at a time")
    return names


def _implied(options: set[str]) -> str:
    """Grades have no `event`, and the default model of sensors takes no covariates."""
    if options & _ONLY_OF_SENSORS or {"event", "repair"} <= options:
        return "hmm"
    if options & _ONLY_OF_LIFETIMES or ("event" in options and options & _NOT_OF_SENSORS):
        return LIFETIME
    return "gdm" if options & (_ONLY_OF_GRADES | _NOT_OF_SENSORS) else "hmm"


def are_of_sensors(names: Sequence[str]) -> bool:
    return all(_family(name) == "sensors" for name in names)


def _family(name: str) -> str:
    kind = name.partition(":")[0]
    return "sensors" if kind in KINDS else LIFETIME if kind == LIFETIME else "grades"


def cases_for(names: Sequence[str], data: Sources, holdout: Holdout, options: Mapping[str, Any]) -> Cases:
    if _family(names[0]) == LIFETIME:
        return LifetimeCases(data, holdout, {name: value for name, value in options.items() if name != "seed"})
    for name in names:
        check_choice("model", name, Grades.kinds)
    return GradeCases(data, holdout, dict(options), has_modes="gdm-cstd" in names)
