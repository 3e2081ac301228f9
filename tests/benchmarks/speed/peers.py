"""The same smoothing by other libraries. Each function gives a call for every mode that might be the fastest."""

import numpy as np

from tests.benchmarks.speed.models import CONFUSION, SYMBOLS, WEAR


def pyagrum_ktbn(stays, readings):
    import pyagrum
    from pyagrum import ktbn

    pyagrum.setNumberOfThreads(1)
    longest, model = stays.shape[1], ktbn.KTBN(2)
    for name, size in {"health": 4, "left": longest, "reading": 4}.items():
        model.addTemporal(pyagrum.RangeVariable(name, name, 0, size - 1))

    def define(child, parents, table):
        for parent in parents:
            model.addArc(*parent, *child)
        cpt, axes = model.cpt(*child), [f"{name}[{step}]" for name, step in (*parents, child)]
        cpt.fillWith(np.transpose(table, [axes.index(name) for name in cpt.names[::-1]]).ravel().tolist())

    health, left = np.tile(np.eye(4), (longest, 1, 1)), np.tile(np.eye(longest, k=-1)[:, None], (1, 4, 1))
    health[0], left[0] = WEAR, stays
    define(("health", 0), [], np.eye(4)[0])
    define(("left", 0), [("health", 0)], stays)
    define(("health", 1), [("left", 0), ("health", 0)], health)
    define(("left", 1), [("left", 0), ("health", 1)], left)
    for step in range(2):
        define(("reading", step), [("health", step)], CONFUSION)
    peer = ktbn.KTBNInference(model)
    peer.addTarget("health")

    def smooth(_kept_alive=model):
        peer.clearObservation()
        for step, reading in enumerate(readings[0].tolist()):
            peer.addObservation("reading", step, reading)
        peer.makeInference(readings.size)
        return np.array([posterior.toarray() for posterior in peer.posteriors("health")])

    return [smooth]


def hmmlearn_scaling(chain, readings):
    from hmmlearn.hmm import CategoricalHMM

    peer = CategoricalHMM(len(chain.start), n_features=SYMBOLS, implementation="scaling")
    peer.startprob_, peer.transmat_, peer.emissionprob_ = chain
    return [lambda: peer.predict_proba(readings.reshape(-1, 1), [readings.shape[1]] * len(readings))]


def dynamax_jitted(chain, readings):
    """Both of its smoothers, mapped over the units. The readings are on its device beforehand."""
    import jax

    jax.config.update("jax_enable_x64", True)
    from dynamax.hidden_markov_model import hmm_smoother, hmm_two_filter_smoother

    start, moves, logs, codes = map(jax.numpy.asarray, (chain.start, chain.moves, np.log(chain.emissions.T), readings))

    def mode(smoother):
        def one(own):
            return smoother(start, moves, logs[own]).smoothed_probs

        run = jax.jit(jax.vmap(one) if len(readings) > 1 else lambda every: one(every[0]))
        return lambda: run(codes).block_until_ready()

    return [mode(hmm_smoother), mode(hmm_two_filter_smoother)]
