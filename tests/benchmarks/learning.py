"""One iteration of EM, beside hmmlearn. Run with `python -m tests.benchmarks.learning`."""

import logging

import numpy as np
from hmmlearn import hmm
from threadpoolctl import threadpool_limits

from dbn_engine import DBN, Gaussian, Table
from inference import Engine, fit
from tests.benchmarks.timing import best_seconds

STATES, SENSORS, UNITS, STEPS, ITERATIONS = 4, 3, 1024, 200, 5


def against_hmmlearn(components):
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

    def ours(iterations=ITERATIONS):
        return fit(net, frame, max_iterations=iterations, tolerance=0, accelerate=False, threads=1)["x"].law.mean

    def theirs(iterations=ITERATIONS):
        options = {
            "covariance_type": "full",
            "n_iter": iterations,
            "tol": -np.inf,
            "init_params": "",
            "implementation": "scaling",
        }
        if components == 1:
            peer = hmm.GaussianHMM(STATES, covars_prior=0, **options)
            peer.means_, peer.covars_ = means[:, 0], covs[:, 0]
        else:
            peer = hmm.GMMHMM(STATES, components, **options)
            peer.means_, peer.covars_, peer.weights_ = means, covs, shares
            peer.n_features, peer._init = (
                SENSORS,
                lambda *_: peer._init_covar_priors() or peer._fix_priors_shape(),
            )  # Skips its k-means.
        peer.startprob_, peer.transmat_ = start, moves
        return peer.fit(frame.to_numpy(), [STEPS] * UNITS).means_

    return ours, theirs


def main():
    logging.disable()
    print("| Model | Ours | hmmlearn | Ratio | Largest difference in the means |\n|---|---|---|---|---|")
    for name, components in {"Gaussian HMM": 1, "MoG-HMM, 3 components": 3}.items():
        ours, theirs = against_hmmlearn(components)
        difference = np.abs(ours(1) - theirs(1)).max()
        assert difference < 1e-9, f"{name}: the answers differ by {difference}"
        mine, other = (seconds / ITERATIONS for seconds in best_seconds(ours, theirs, rounds=3, repeats=1))
        print(f"| {name} | {mine * 1e3:.0f} ms | {other * 1e3:,.0f} ms | {other / mine:.1f} | {difference:.0e} |")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
