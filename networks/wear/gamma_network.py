"""Declares a gamma process on its grid."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import softmax

from dbn_engine import DBN, Gaussian, Table, when
from networks.glossary import GAMMA, explained
from networks.wear.gamma_grid import BLUR, moves

if TYPE_CHECKING:
    from networks.wear.gamma import GammaProcess

MARGIN = 4
"""The grid reaches so many standard deviations behind a first level."""


class Grid:
    """`count` cells of the model's width, the last of which ends at the threshold. After them comes the failure."""

    def __init__(self, model: GammaProcess, count: int) -> None:
        self.model, self.count = model, count
        left = np.append(np.arange(count, 0, -1) - 0.5, 0)
        self.levels = model.threshold.level - model.threshold.sign * model.width * left

    def declare(self, load_law: Callable[[Any], tuple[Any, Any]] | None = None, may_be_used: bool = False) -> DBN:
        """The load is a root, unless it is given a law and an initial law. A `used` unit may start at any level."""
        model, net = self.model, DBN("gamma process")
        load, level = net.discrete("load", model.labels), net.discrete("level", self.levels.tolist())
        law, initial = (model.load_weights.tolist(), None) if load_law is None else load_law(load)
        load.define(law, **({} if initial is None else {"initial": initial}))
        start: Any = Table([], self._new())
        if may_be_used:
            used = net.discrete("used", [0, 1])
            used.define(0, initial=[0.5, 0.5])
            start = when(used == 1).then(Table([], np.append(np.full(self.count, 1 / self.count), 0))).otherwise(start)
        laws = zip(model.shape_rates * model.step, model.scales / model.width, strict=True)
        level.define(Table([load, level.prev], np.array([moves(*one, self.count) for one in laws])), initial=start)
        net.discrete("failed", [0, 1]).define(when(level.index == self.count).then(1).otherwise(0))
        net.continuous("reading").define(Gaussian([level], mean=self.levels, cov=model.reading_variance))
        return explained(net, GAMMA)

    def _new(self) -> np.ndarray:
        spread = max(self.model.first_sd, BLUR * self.model.width / MARGIN)
        return np.append(softmax(-0.5 * ((self.levels[:-1] - self.model.first_mean) / spread) ** 2), 0)
