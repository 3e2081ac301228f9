"""The networks that are timed, and readings drawn from them."""

from typing import NamedTuple

import numpy as np

from dbn_engine import DBN, Table, Weibull, when
from inference import Engine

WEAR = np.array([[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, 1.0]])
CONFUSION = 0.8 * np.eye(4) + 0.05
SYMBOLS = 8


class Chain(NamedTuple):
    start: np.ndarray
    moves: np.ndarray
    emissions: np.ndarray

    @staticmethod
    def random(states, left_right=False):
        random = np.random.default_rng(0)
        start, moves = random.dirichlet(np.ones(states)), random.dirichlet(np.ones(states), states)
        if left_right:
            start, moves = np.eye(states)[0], 0.85 * np.eye(states) + 0.15 * np.eye(states, k=1)
            moves[-1, -1] = 1
        return Chain(start, moves, random.dirichlet(np.ones(SYMBOLS), states))

    def network(self):
        net = DBN("hidden Markov model")
        health = net.discrete("health", range(len(self.start)))
        health.define(Table([health.prev], self.moves), initial=self.start)
        net.discrete("reading", range(SYMBOLS)).define(Table([health], self.emissions))
        return net


def stays_up_to(longest):
    """Every stay from 1 to `longest` is possible in all four states."""
    return np.array([Weibull(longest * share, 2).probabilities(longest) for share in (0.4, 0.3, 0.25, 0.3)])


def duration_model(stays):
    net = DBN("duration model")
    health = net.discrete("health", range(4))
    left = net.discrete("left", range(1, stays.shape[1] + 1))
    stay = Table([health], stays)
    health.define(when(left.prev == 1).then(Table([health.prev], WEAR)).otherwise(health.prev), initial=0)
    left.define(when(left.prev == 1).then(stay).otherwise(left.prev - 1), initial=stay)
    net.discrete("reading", range(4)).define(Table([health], CONFUSION))
    return net


def smoothing(net, units, steps, threads=1):
    """Our call, through the public interface to a labelled answer; and its readings, a row for each unit."""
    engine = Engine(net, threads=threads)
    frame = engine.sample(steps, units, seed=0)[["reading"]].reset_index()
    readings = frame["reading"].to_numpy(dtype=np.int64).reshape(units, steps)
    if units == 1:
        return lambda: engine.smooth({"reading": readings[0]}, ["health"])["health"], readings
    return lambda: engine.smooth(frame, ["health"], unit="unit", time="step")["health"], readings


def sized(units, steps):
    return f"{units:,} x {steps:,} steps"
