"""Whole studies, each in a process of its own. Run with `python -m tests.benchmarks.studies`."""

import multiprocessing
import sys
import time
import tomllib
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from dbn_engine import Weibull
from tests.benchmarks.timing import peak_megabytes
from virmalab import Study

TWO_MODES = Path(__file__).parent.parent / "studies" / "two_modes.toml"
STATES = ["new", "worn", "damaged", "failed"]


def two_modes():
    return Study.load(TWO_MODES)


def hundred_components():
    random, components = np.random.default_rng(0), {}
    for number in range(100):
        leaving = np.append(random.uniform(0.02, 0.2, 3), 0)
        components[f"part {number}"] = {
            "states": STATES,
            "transitions": np.diag(1 - leaving) + np.diag(leaving[:3], k=1),
        }
    action, policy = {"replace": {"cost": 10, "duration": 1}}, {"corrective": {"on_failure": "replace"}}
    return Study(system={"needs": 95, "down_cost": 100}, component=components, action=action, policy=policy)


def three_coupled():
    """Each pump wears faster while the next has failed, and they share one crew."""
    sojourn = [Weibull(scale, 2).probabilities(20).tolist() for scale in (12, 9, 6)]
    pumps = {
        name: {"states": STATES, "sojourn": sojourn, "speed": {other: {"failed": 2}}}
        for name, other in ("ab", "bc", "ca")
    }
    action, policy = {"repair": {"cost": 60, "duration": 2}}, {"corrective": {"on_failure": "repair"}}
    return Study(system={"needs": 2, "crew": 1, "down_cost": 300}, component=pumps, action=action, policy=policy)


def predictive(stretch):
    keys = tomllib.loads(TWO_MODES.read_text())
    for law in (law for mode in keys["component"]["bogie"]["mode"] for law in mode["sojourn"]):
        law["weibull"]["scale"] *= stretch
    rule = {"steps": 6 * stretch, "do": "planned"}
    policy = {"on_failure": "emergency", "inspect": {"check": 5 * stretch}, "when_rul_below": rule}
    return Study(**keys | {"device": {"check": {"cost": 2}}, "policy": {"predictive": policy}})


CASES = {
    "two_modes": (two_modes,),
    "100 components": (hundred_components,),
    "three coupled": (three_coupled,),
    "predictive x 4": (predictive, 4),
    "predictive x 14": (predictive, 14),
}


def measure(name):
    build, *arguments = CASES[name]
    start = time.perf_counter()
    table = build(*arguments).run(workers=2).table
    methods, seconds = ", ".join(sorted(set(table["method"]))), time.perf_counter() - start
    return f"| {name} | {len(table)} | {methods} | {seconds:.1f} s | {peak_megabytes():,.0f} MB |"


def main():
    print("| Study | Settings | Method | Time | Peak memory |\n|---|---|---|---|---|")
    for name in sys.argv[1:] or CASES:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print(pool.submit(measure, name).result(), flush=True)


if __name__ == "__main__":
    main()
