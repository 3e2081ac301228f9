"""The model library: each model declares a network, proposes a start for learning, and gives remaining life."""

from networks.gdm import GDM
from networks.inspections import Inspections
from networks.learning import GDMFit

__all__ = ["GDM", "GDMFit", "Inspections"]
