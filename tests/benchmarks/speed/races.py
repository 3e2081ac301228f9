"""Our speed as a ratio to a peer's in the same run, on one thread each."""

from functools import partial

import numpy as np

from tests.benchmarks.speed import by_hand, peers
from tests.benchmarks.speed.learning import against_hmmlearn
from tests.benchmarks.speed.models import Chain, duration_model, sized, smoothing, stays_up_to
from tests.benchmarks.timing import best_seconds, in_words, one_core

AGRUM, HMMLEARN, DYNAMAX, HAND = "pyAgrum `ktbn`", "hmmlearn `scaling`", "dynamax", "A Numba loop by hand"
FOR_CHAINS = {HMMLEARN: peers.hmmlearn_scaling, DYNAMAX: peers.dynamax_jitted, HAND: by_hand.hidden_markov}
FOR_DURATIONS = {AGRUM: peers.pyagrum_ktbn, HAND: by_hand.durations}
ITERATIONS = 10


def table():
    yield "Work, on one thread", "Peer", "Ours", "Theirs", "Times as fast", "Largest difference"
    with one_core():
        yield from durations()
        yield from chains()
        yield from learning()


def durations():
    for longest, units, names in [(70, 1, [AGRUM, HAND]), (300, 1, [AGRUM, HAND]), (70, 1024, [HAND])]:
        ours, readings = smoothing(duration_model(stays := stays_up_to(longest)), units, 200)
        work = f"GDM, stays to {longest}, {sized(units, 200)}"
        yield from (race(work, name, ours, FOR_DURATIONS[name](stays, readings)) for name in names)


def chains():
    cases = [("Dense", 4, 1024, 200), ("Dense", 32, 1024, 200), ("Left-right", 32, 1024, 200), ("Dense", 4, 1, 10**6)]
    for form, states, units, steps in cases:
        chain = Chain.random(states, left_right=form != "Dense")
        ours, readings = smoothing(chain.network(), units, steps)
        work, names = (
            f"{form} HMM, {states} states, {sized(units, steps)}",
            FOR_CHAINS if form == "Dense" else [HMMLEARN],
        )
        yield from (race(work, name, ours, FOR_CHAINS[name](chain, readings)) for name in names)


def learning():
    """The means are compared after one iteration, since hmmlearn centres a mixture's covariances on the old ones."""
    for name, components in {"Gaussian HMM": 1, "MoG-HMM of 3 components": 3}.items():
        ours, theirs = against_hmmlearn(components)
        difference = largest_difference(partial(ours, 1), [partial(theirs, 1)])
        times = best_seconds(partial(ours, ITERATIONS), partial(theirs, ITERATIONS), rounds=3)
        yield row(f"One EM iteration, {name}", HMMLEARN, np.divide(times, ITERATIONS), difference)


def race(work, peer, ours, modes):
    difference = largest_difference(ours, modes)  # This warms both sides too.
    return row(work, peer, best_seconds(ours, *modes), difference)


def largest_difference(ours, modes):
    answer = np.asarray(ours())
    difference = max(np.abs(answer - np.reshape(theirs(), answer.shape)).max() for theirs in modes)
    assert difference < 1e-9, f"the answers differ by {difference}"
    return difference


def row(work, peer, times, difference):
    ours, theirs = times[0], min(times[1:])
    ratio = theirs / ours
    shown = f"{ratio:,.0f}" if ratio > 100 else f"{ratio:.2f}" if ratio < 2 else f"{ratio:.1f}"
    return work, peer, in_words(ours), in_words(theirs), shown, f"{difference:.0e}"
