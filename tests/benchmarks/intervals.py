"""How often the 95% intervals of a duration model hold the truth, and what a meaningless covariate costs.

Run with `python -m tests.benchmarks.intervals`.
"""

import numpy as np
import pandas as pd

from dbn_engine import Weibull
from networks import GDM, Inspections
from tests.oracles.covariates import graded_fleet

FLEETS, UNITS, STEPS, STATES = 200, 80, 14, [0, 1, 2]
MEANS = [Weibull(scale, 2).mean_steps for scale in (8, 6)]
EFFECTS = pd.Series({"load": 0.3, "noise": 0.0})
COMPARED, HELD_OUT = 40, 1000


def fleet(random, units, effect):
    load, noise = random.normal(size=(2, units))
    load -= load.mean()
    return graded_fleet(random, effect * load, STEPS, load=load, noise=noise)


def held(result, name):
    """Whether each interval holds its true value. An effect that is taken for a curve is judged at its first value."""
    means = (result.stays["lower"] <= MEANS) & (result.stays["upper"] >= MEANS)
    found = {f"Mean sojourn {state + 1}, {name}": holds for state, holds in means.items()}
    if result.effects is None:
        return found
    effects = result.effects[result.effects["state"].isna()].groupby("covariate").first()
    truth = np.exp(EFFECTS * (effects["value"] - effects["reference"]).astype(float))
    return found | ((effects["low"] <= truth) & (truth <= effects["high"])).add_prefix("Effect of ").to_dict()


def main():
    covered, costs = [], []
    for seed in range(FLEETS):
        random = np.random.default_rng(seed)
        records = fleet(random, UNITS, EFFECTS["load"])
        result = GDM.fit(Inspections(records, STATES, covariates=list(EFFECTS.index)))
        plain = GDM.fit(Inspections(fleet(random, UNITS, 0), STATES))
        covered.append(held(plain, "no covariates") | held(result, "with covariates"))
        if seed < COMPARED:
            later = Inspections(fleet(random, HELD_OUT, EFFECTS["load"]), STATES, covariates=list(EFFECTS.index))
            without = GDM.fit(Inspections(records, STATES, covariates=["load"])).model
            costs.append((without.log_likelihood(later) - result.model.log_likelihood(later)) / HELD_OUT)
    print(pd.DataFrame(covered).mean().to_string(float_format="{:.1%}".format))
    print(
        f"The noise costs {np.mean(costs):.4f} in held-out log-likelihood a unit; the median is {np.median(costs):.4f}"
    )


if __name__ == "__main__":
    main()
