"""Filters a GDM with sojourns up to 10,000 over 10,000 steps. Run with `python -m tests.benchmarks.long_sojourns`."""

import time

import numpy as np

from dbn_engine import Weibull
from inference import Engine
from networks import GDM
from tests.benchmarks.timing import peak_megabytes

LONGEST = STEPS = 10_000


def main():
    stays = [Weibull(LONGEST * share, 2).probabilities(LONGEST) for share in (0.4, 0.3, 0.25)]
    model = GDM(["new", "worn", "poor", "failed"], stays, confusion=0.8 * np.eye(4) + 0.05)
    engine = Engine(model.network())
    readings = engine.sample(STEPS, seed=0)["reading"].to_numpy()
    for run in ("first", "warm"):
        start = time.perf_counter()
        belief = engine.filter({"reading": readings}, targets=["health"])
        print(f"{run}: {time.perf_counter() - start:.2f} s")
    assert np.allclose(belief["health"].sum(axis=1), 1)
    print(f"peak memory of the process: {peak_megabytes():.0f} MB")


if __name__ == "__main__":
    main()
