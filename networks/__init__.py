"""The model library: each model declares a network, proposes a start for learning, and gives remaining life."""

from dbn_engine import __version__ as __version__
from networks.age import AgeOnly
from networks.cracks import simulate_cracks
from networks.curve.model import CurveModel
from networks.duration.gdm import GDM
from networks.duration.inspections import Inspections
from networks.duration.model import DurationModel, GDMFit
from networks.duration.multi_mode import MultiModeGDM
from networks.hidden.bank import MoGBank
from networks.hidden.emissions import CategoricalReadings, GaussianReadings
from networks.hidden.model import HMM, HSMM, MultiBranch
from networks.lifetimes.fit import fit_lifetimes
from networks.lifetimes.result import LifetimeFit
from networks.path.model import PathModel
from networks.pool.model import Pool
from networks.prognosis.algorithm import Prognosis
from networks.prognosis.declaration import PrognosisModule, prognosis_network
from networks.sensors.histories import Histories, Threshold
from networks.sensors.model import SensorFit, SensorModel
from networks.wear.gamma import GammaProcess
from networks.wear.incubation import Incubation
from networks.wear.jmls import JMLS

__all__ = [
    "GDM",
    "HMM",
    "HSMM",
    "JMLS",
    "AgeOnly",
    "CategoricalReadings",
    "CurveModel",
    "DurationModel",
    "GDMFit",
    "GammaProcess",
    "GaussianReadings",
    "Histories",
    "Incubation",
    "Inspections",
    "LifetimeFit",
    "MoGBank",
    "MultiBranch",
    "MultiModeGDM",
    "PathModel",
    "Pool",
    "Prognosis",
    "PrognosisModule",
    "SensorFit",
    "SensorModel",
    "Threshold",
    "fit_lifetimes",
    "prognosis_network",
    "simulate_cracks",
]
