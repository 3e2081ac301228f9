"""Solving any network: exact queries, and learning."""

from inference.elimination import eliminate
from inference.engine import Engine, GroupedEngine
from inference.evidence.fleet import Tempered
from inference.learning.fit import fit
from inference.learning.report import FitReport, FittedDBN
from inference.remaining_life import RemainingLife
from inference.results import Belief, Path
from inference.stream import Stream

__all__ = [
    "Belief",
    "Engine",
    "FitReport",
    "FittedDBN",
    "GroupedEngine",
    "Path",
    "RemainingLife",
    "Stream",
    "Tempered",
    "eliminate",
    "fit",
]
