"""The models of sensors that can be asked for by name."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from networks import (
    HMM,
    HSMM,
    JMLS,
    AgeOnly,
    CurveModel,
    GammaProcess,
    Incubation,
    MoGBank,
    MultiBranch,
    PathModel,
    Pool,
)
from virmalab.models.family import EM_OPTIONS


@dataclass(frozen=True)
class Kind:
    """`presets` make the owner's fit this kind, and `options` are those that a user may give."""

    owner: Any
    options: frozenset[str]
    presets: Mapping[str, Any] = field(default_factory=dict)
    wants_index: bool = True
    """Whether several sensors become one health index, unless the user says otherwise."""
    most_steps: int | None = None
    """Where the cost grows with the square of the life, the default step is lengthened to keep lives within this."""
    averages: bool = True
    """Whether records that share a step are averaged. If not, the last counts."""
    extrapolates: bool = False
    """Whether, given a threshold, it can learn from units that all still run."""
    takes_covariates: bool = False
    is_fine: bool = False
    """Whether steps with no record cost it little, so that irregular records get a short default step."""


_HIDDEN = EM_OPTIONS | {"states", "components", "topology", "covariance", "temper"}
_CHOSEN = _HIDDEN | {"criterion"}
_BRANCHED = _CHOSEN | {"modes", "shared_readings"}
_OF_CURVES: dict[str, Any] = {"most_steps": 600, "extrapolates": True, "takes_covariates": True, "is_fine": True}
KINDS = {
    "hmm": Kind(HMM, _CHOSEN),
    "mog-hmm": Kind(HMM, _CHOSEN, {"components": None}),
    "mog-bank": Kind(MoGBank, _HIDDEN, wants_index=False),
    "hmm-ao": Kind(HMM, _CHOSEN | {"order", "noise"}, {"order": 1}),
    "hsmm": Kind(HSMM, _CHOSEN | {"sojourn"}, most_steps=500),
    "mb-hmm": Kind(MultiBranch, _BRANCHED),
    "mb-hsmm": Kind(MultiBranch, _BRANCHED | {"sojourn"}, {"sojourn": "gamma"}, most_steps=500),
    "jmls": Kind(JMLS, EM_OPTIONS | {"modes", "viterbi", "drift"}, extrapolates=True),
    "incubation": Kind(Incubation, EM_OPTIONS | {"sojourn"}, most_steps=500, extrapolates=True),
    "gamma": Kind(GammaProcess, frozenset({"noise"}), averages=False, extrapolates=True),
    "path": Kind(PathModel, frozenset({"modes", "shape"}), wants_index=False, most_steps=600),
    "curve": Kind(CurveModel, frozenset({"temper"}), **_OF_CURVES),
    "auto": Kind(Pool, frozenset(), **_OF_CURVES),
    "age": Kind(AgeOnly, frozenset(), wants_index=False),
}
