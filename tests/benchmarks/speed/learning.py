"""EM on one fleet, by us and by hmmlearn, from the same start."""

import logging

import numpy as np

from dbn_engine import DBN, Gaussian, Table
from inference import Engine, fit

STATES, SENSORS, UNITS, STEPS = 4, 3, 1024, 200


def against_hmmlearn(components):
    """Two functions from a number of iterations to the fitted means."""
    from hmmlearn import hmm

    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    random = np.random.default_rng(0)
    start, moves = random.dirichlet(np.ones(STATES)), random.dirichlet(np.ones(STATES), STATES)
    shares, means = random.dirichlet(np.full(components, 5), STATES), random.normal(0, 2, (STATES, components, SENSORS))
    covs = np.tile(np.eye(SENSORS), (STATES, components, 1, 1))
    net = DBN()
    state, part = net.discrete("state", range(STATES)), net.discrete("part", range(components))
    state.define(Table([state.prev], moves), initial=start)
    part.define(Table([state], shares))
    law = Gaussian([state, part], means, covs) if components > 1 else Gaussian([state], means[:, 0], covs[:, 0])
    net.continuous("x", SENSORS).define(law)
    frame = Engine(net).sample(STEPS, UNITS, seed=0).filter(like="x[")
    readings = np.ascontiguousarray(frame)

    def ours(iterations):
        return fit(net, frame, max_iterations=iterations, tolerance=0, accelerate=False, threads=1)["x"].law.mean

    def theirs(iterations):
        options = {"n_iter": iterations, "tol": -np.inf, "init_params": "", "implementation": "scaling"}
        if components == 1:
            peer = hmm.GaussianHMM(STATES, "full", covars_prior=0, **options)
            peer.means_, peer.covars_ = means[:, 0], covs[:, 0]
        else:
            peer = hmm.GMMHMM(STATES, components, covariance_type="full", **options)
            peer.means_, peer.covars_, peer.weights_, peer.n_features = means, covs, shares, SENSORS
            peer._init = lambda *_: peer._init_covar_priors() or peer._fix_priors_shape()  # Skips its k-means.
        peer.startprob_, peer.transmat_ = start, moves
        return peer.fit(readings, [STEPS] * UNITS).means_

    return ours, theirs
