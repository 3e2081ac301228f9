"""The law of the RUL node over a whole life. Run with `python -m tests.benchmarks.prognosis`.

The paper's laws, whose stays reach 70, and its interval of 5 are stretched in proportion.
Each case has a process of its own.
"""

import multiprocessing
import time

import numpy as np

from dbn_engine.tails import deliberate_cap
from inference import Engine, GroupedEngine
from networks import prognosis_network
from tests.benchmarks.timing import peak_megabytes
from tests.oracles.paper import paper_model


def whole_life(longest, merged=False, guess="mean"):
    """The network, its groups, and a number of steps by which every life has been diagnosed as ended."""
    model, interval = paper_model(longest / 70, longest_stay=longest), round(5 * longest / 70)
    model = model.merged() if merged else model
    steps = int((model.stay_chances() > 0).cumsum(axis=2).argmax(axis=2).sum(axis=1).max()) + interval + 1
    with deliberate_cap():
        return *prognosis_network(model, interval, guess), steps


def measure(is_grouped, longest):
    start = time.perf_counter()
    network, groups, steps = whole_life(longest, guess="sampled" if is_grouped else "mean")
    belief = (GroupedEngine(network, groups) if is_grouped else Engine(network)).predict({}, steps, ["rul"])
    assert np.allclose(belief["rul"].sum(axis=1), 1)
    assert np.isclose(belief["rul"].iloc[-1, 0], 1)
    seconds = time.perf_counter() - start
    cost = f"{seconds:.1f} s | {peak_megabytes():,.0f} MB"
    return f"| {belief.method}, {belief.algorithm} | {longest:,} | {steps:,} | {cost} |"


def distance(merged, guess):
    network, groups, steps = whole_life(70, merged, guess)
    exact = Engine(network, method="stepwise", memory=16 * 10**9).predict({}, steps, ["rul"])["rul"]
    distances = (GroupedEngine(network, groups).predict({}, steps, ["rul"])["rul"] - exact).abs().sum(axis=1) / 2
    return f"| {'merged' if merged else 'two'} | {guess} | {distances.max():.3f} | {distances.idxmax()} |"


def main():
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        print("| Method | Longest sojourn | Steps | Time | Peak memory |\n|---|---|---|---|---|")
        for case in [(False, 1000), (True, 70), (True, 300)]:
            print(pool.apply(measure, case), flush=True)
    print("\n| Modes | Sojourns | Largest total variation | At step |\n|---|---|---|---|")
    for case in [(True, "mean"), (False, "mean"), (True, "sampled"), (False, "sampled")]:
        print(distance(*case), flush=True)


if __name__ == "__main__":
    main()
