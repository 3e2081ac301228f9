"""The maintenance laboratory: data files, fitted models, studies and reports."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from virmalab.backtest.run import Backtest
    from virmalab.features.vibration import vibration_features
    from virmalab.models.model import Model
    from virmalab.study.keys.component import Component
    from virmalab.study.keys.policy import Policy
    from virmalab.study.keys.resources import Action, Constraints, Context, Device, Replay, Simulation, System
    from virmalab.study.results import StudyResults
    from virmalab.study.study import Study

__all__ = [
    "Action",
    "Backtest",
    "Component",
    "Constraints",
    "Context",
    "Device",
    "Model",
    "Policy",
    "Replay",
    "Simulation",
    "Study",
    "StudyResults",
    "System",
    "vibration_features",
]

_HOMES = {
    "Component": "study.keys.component",
    "Model": "models.model",
    "Backtest": "backtest.run",
    "Policy": "study.keys.policy",
    "Study": "study.study",
    "StudyResults": "study.results",
    "vibration_features": "features.vibration",
}


def __getattr__(name: str) -> Any:
    """Names load on first use, so that the command line starts without numpy."""
    if name == "__version__":
        return import_module("dbn_engine").__version__
    if name not in __all__:
        raise AttributeError(f"module 'virmalab' has no attribute {name!r}")
    return getattr(import_module(f"virmalab.{_HOMES.get(name, 'study.keys.resources')}"), name)
