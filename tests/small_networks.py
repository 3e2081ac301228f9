"""Networks that several tests use."""

import numpy as np

from dbn_engine import DBN, Gaussian, Sojourn, Table, when


def hidden_chain(start, transitions, labels=None):
    net = DBN()
    state = net.discrete("H", labels or range(len(start)))
    state.define(Table([state.prev], transitions), initial=start)
    return net, state


def wear():
    net, health = hidden_chain([0.5, 0.5], [[0.9, 0.1], [0.2, 0.8]], ["ok", "worn"])
    net.discrete("Y", ["q", "a"]).define(Table([health], [[0.8, 0.2], [0.3, 0.7]]))
    return net


def failing(chance=0.1):
    return hidden_chain([1, 0], [[1 - chance, chance], [0, 1]], ["ok", "failed"])[0]


def sensed(start, transitions, mean, cov, size=None):
    net, state = hidden_chain(start, transitions)
    net.continuous("x", size).define(Gaussian([state], mean, cov))
    return net


def one_stay(law, longest, *, running=False, **options):
    """A unit that fails after one stay, which is fresh at step 0 or else met at a random time."""
    net = DBN()
    health, left = net.discrete("H", ["ok", "failed"]), net.discrete("left", range(1, longest + 1))
    stay = Sojourn([], law, **options)
    health.define(when(left.prev == 1).then("failed").otherwise(health.prev), initial="ok")
    left.define(when(left.prev == 1).then(1).otherwise(left.prev - 1), initial=stay.remaining() if running else stay)
    return net, stay


def pump():
    net = DBN("pump")
    health = net.discrete("health", ["ok", "worn", "failed"])
    left = net.discrete("left", range(1, 41))
    stay = Table([health], np.random.default_rng(0).dirichlet(np.ones(40), 3))
    wears = Table([health.prev], [[0, 0.9, 0.1], [0, 0, 1], [0, 0, 1]])
    health.define(when(left.prev == 1).then(wears).otherwise(health.prev), initial="ok")
    left.define(when(left.prev == 1).then(stay).otherwise(left.prev - 1), initial=stay)
    net.discrete("alarm", ["quiet", "ringing"]).define(Table([health], [[0.95, 0.05], [0.4, 0.6], [0.1, 0.9]]))
    net.continuous("heat").define(Gaussian([health], mean=[60, 70, 95], cov=[4, 9, 25]))
    net.utility("loss", when(health == "failed").then(500).otherwise(0))
    return net, stay, wears
