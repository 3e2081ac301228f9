"""Declares a gamma process on its grid."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import softmax

from dbn_engine import DBN, Gaussian, Table, when
from networks.glossary import DECISION, HIDDEN, OBSERVED, Glossary, explained
from networks.wear.gamma_grid import BLUR, transition_matrix

if TYPE_CHECKING:
    from networks.wear.gamma import GammaProcess

MARGIN = 4
"""The grid reaches so many standard deviations behind a first level."""
_GLOSSARY: Glossary = {
    "load": ("Load", DECISION, "The load that the unit bears in this step, past or planned."),
    "used": ("Used at the start", HIDDEN, "Whether the unit had already worn when it was first seen."),
    "failed": ("Failed", OBSERVED, "Whether the wear has reached the threshold."),
}


class Grid:
    """`count` cells of the model's width, the last of which ends at the threshold. After them comes the failure."""

    def __init__(self, model: GammaProcess, count: int) -> None:
        self.model, self.count = model, count
        left = np.append(np.arange(count, 0, -1) - 0.5, 0)
        self.levels = model.threshold.level - model.threshold.sign * model.width * left

    def declare(self, load_weights: np.ndarray, load_transitions: Any = None, may_be_used: bool = False) -> DBN:
        """Without a transition matrix the load is a root. A `used` unit may start at any level."""
        model = self.model
        net = DBN("gamma process")
        load, level = net.discrete("load", model.labels), net.discrete("level", self.levels.tolist())
        if load_transitions is None:
            load.define(load_weights.tolist())
        else:
            load.define(Table([load.prev], load_transitions), initial=load_weights.tolist())
        start: Any = Table([], self._new())
        if may_be_used:
            used = net.discrete("used", [0, 1])
            used.define(0, initial=[0.5, 0.5])
            start = when(used == 1).then(Table([], np.append(np.full(self.count, 1 / self.count), 0))).otherwise(start)
        loads = zip(model.shape_rates * model.step, model.scales / model.width, strict=True)
        transitions = np.array([transition_matrix(shape, scale, self.count) for shape, scale in loads])
        level.define(Table([load, level.prev], transitions), initial=start)
        net.discrete("failed", [0, 1]).define(when(level.index == self.count).then(1).otherwise(0))
        net.continuous("reading").define(Gaussian([level], mean=self.levels, cov=model.reading_variance))
        return explained(net, _GLOSSARY)

    def _new(self) -> np.ndarray:
        spread = max(self.model.first_sd, BLUR * self.model.width / MARGIN)
        return np.append(softmax(-0.5 * ((self.levels[:-1] - self.model.first_mean) / spread) ** 2), 0)
