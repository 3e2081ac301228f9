"""Smoothing, beside pyAgrum and hmmlearn. Run with `python -m tests.benchmarks.speed`; it needs the bench extra."""

import argparse

import numpy as np
import pyagrum
from hmmlearn.hmm import CategoricalHMM
from pyagrum import ktbn

from dbn_engine import DBN, Table, Weibull, when
from inference import Engine
from tests.benchmarks.timing import best_seconds

WEAR = np.array([[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, 1.0]])
CONFUSION = 0.8 * np.eye(4) + 0.05


def duration_model(stays):
    net = DBN("duration model")
    health = net.discrete("health", range(4))
    left = net.discrete("left", range(1, stays.shape[1] + 1))
    stay = Table([health], stays)
    health.define(when(left.prev == 1).then(Table([health.prev], WEAR)).otherwise(health.prev), initial=0)
    left.define(when(left.prev == 1).then(stay).otherwise(left.prev - 1), initial=stay)
    net.discrete("reading", range(4)).define(Table([health], CONFUSION))
    return net


def duration_model_in_pyagrum(stays):
    longest, model = stays.shape[1], ktbn.KTBN(2)
    for name, size in {"health": 4, "left": longest, "reading": 4}.items():
        model.addTemporal(pyagrum.RangeVariable(name, name, 0, size - 1))

    def define(child, parents, table):
        for parent in parents:
            model.addArc(*parent, *child)
        cpt, axes = model.cpt(*child), [f"{name}[{step}]" for name, step in (*parents, child)]
        cpt.fillWith(np.transpose(table, [axes.index(name) for name in cpt.names[::-1]]).ravel().tolist())

    health = np.tile(np.eye(4), (longest, 1, 1))
    left = np.tile(np.eye(longest, k=-1)[:, None], (1, 4, 1))
    health[0], left[0] = WEAR, stays
    define(("health", 0), [], np.eye(4)[0])
    define(("left", 0), [("health", 0)], stays)
    define(("health", 1), [("left", 0), ("health", 0)], health)
    define(("left", 1), [("left", 0), ("health", 1)], left)
    for step in range(2):
        define(("reading", step), [("health", step)], CONFUSION)
    return model


def against_pyagrum(longest, threads):
    """Every stay from 1 to `longest` is possible in all four states."""
    stays = np.array([Weibull(longest * share, 2).probabilities(longest) for share in (0.4, 0.3, 0.25, 0.3)])
    engine, model = Engine(duration_model(stays), threads=threads), duration_model_in_pyagrum(stays)
    readings = engine.sample(200, seed=0)["reading"].tolist()
    pyagrum.setNumberOfThreads(threads)
    peer = ktbn.KTBNInference(model)
    peer.addTarget("health")

    def ours():
        return engine.smooth({"reading": readings}, targets=["health"])["health"]

    def theirs(_kept_alive=model):
        peer.clearObservation()
        for step, reading in enumerate(readings):
            peer.addObservation("reading", step, reading)
        peer.makeInference(len(readings))
        return np.array([posterior.toarray() for posterior in peer.posteriors("health")])

    return f"GDM, sojourns up to {longest}", "pyAgrum ktbn", ours, theirs


def against_hmmlearn(states, threads, units=1024, steps=200, symbols=8):
    random = np.random.default_rng(0)
    peer = CategoricalHMM(states, n_features=symbols, implementation="scaling")
    peer.startprob_ = random.dirichlet(np.ones(states))
    peer.transmat_ = random.dirichlet(np.ones(states), states)
    peer.emissionprob_ = random.dirichlet(np.ones(symbols), states)
    net = DBN("dense")
    state = net.discrete("state", range(states))
    state.define(Table([state.prev], peer.transmat_), initial=peer.startprob_)
    net.discrete("symbol", range(symbols)).define(Table([state], peer.emissionprob_))
    engine = Engine(net, threads=threads)
    frame = engine.sample(steps, units, seed=0)[["symbol"]].reset_index()
    column = frame[["symbol"]].to_numpy()

    def ours():
        return engine.smooth(frame, targets=["state"], unit="unit", time="step")["state"]

    return f"Dense HMM, {states} states", "hmmlearn scaling", ours, lambda: peer.predict_proba(column, [steps] * units)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=1)
    threads = parser.parse_args().threads
    print("| Work | Peer | Ours | Theirs | Ratio | Largest difference |\n|---|---|---|---|---|---|")
    cases = [(against_pyagrum, 70), (against_pyagrum, 300), (against_hmmlearn, 4), (against_hmmlearn, 32)]
    for build, size in cases:
        work, peer, ours, theirs = build(size, threads)
        difference = np.abs(ours().to_numpy() - theirs()).max()
        assert difference < 1e-10, f"{work}: the answers differ by {difference}"
        mine, other = best_seconds(ours, theirs)
        times = f"{mine * 1e3:.3g} ms | {other * 1e3:,.0f} ms"
        print(f"| {work} | {peer} | {times} | {other / mine:,.1f} | {difference:.0e} |")


if __name__ == "__main__":
    main()
