"""The model library: each model declares a network, proposes a start for learning, and gives remaining life."""

from networks.duration.fit_result import GDMFit
from networks.duration.gdm import GDM
from networks.duration.inspections import Inspections
from networks.duration.multi_mode import MultiModeGDM
from networks.lifetimes import fit_lifetimes
from networks.prognosis.algorithm import Prognosis
from networks.prognosis.network import PrognosisModule, prognosis_network

__all__ = [
    "GDM",
    "GDMFit",
    "Inspections",
    "MultiModeGDM",
    "Prognosis",
    "PrognosisModule",
    "fit_lifetimes",
    "prognosis_network",
]
