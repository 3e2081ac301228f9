"""Le (2015): BIC sizes a two-branch model (4.3.1), and a jump Markov linear system is recovered (6.5)."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from dbn_engine import TailWarning
from networks import HMM, JMLS, GaussianReadings, MultiBranch, Threshold

EMISSIONS = GaussianReadings(
    mean=[[20, 20], [20, 35], [35, 35], [35, 20]],
    cov=[20 * np.eye(2), 15 * np.eye(2), [[15, -2], [-2, 15]], 5 * np.eye(2)],
)


def branch(rate):
    moves = np.diag([1 - rate] * 3 + [1]) + rate * np.eye(4, k=1)
    return HMM([1, 0, 0, 0], moves, EMISSIONS, hazard=[0, 0, 0, rate])


TRUTH = MultiBranch([branch(0.05), branch(0.01)])
SWITCHING = JMLS(
    start=[0.5, 0.5],
    transitions=[[0.99, 0.01], [0.02, 0.98]],
    gain=[1.01, 1.002],
    shock=[0.015, 0.005],
    noise=[2.5, 0.25],
    first=[2, 0.2],
    threshold=Threshold(20),
)


def two_branches():
    histories = replace(TRUTH.sample(3000, units=20, seed=0), modes=None)
    result = MultiBranch.fit(histories, modes=2, components=None, criterion="bic")
    print(result.selection, result.model.describe(), sep="\n\n")

    unit = TRUTH.sample(3000, seed=1)
    rows = unit.spread_rows(8)
    life = result.model.remaining_life(unit, at=rows)
    table = result.model.diagnose(unit, at=rows).assign(
        p_fast=result.model.probabilities(unit, "mode", at=rows)[1],
        low=life.quantile(0.025),
        mean=life.mean,
        high=life.quantile(0.975),
        truth=unit.time_left(rows),
    )
    print(f"\nA new unit, in mode {unit.modes[0]}\n{table.round(2)}")


def switching_rates():
    histories = SWITCHING.sample(3000, units=50, seed=0)
    model = JMLS.fit(histories, modes=2, drift=False, viterbi=True, threshold=SWITCHING.threshold).model
    print(f"\nThe truth\n{SWITCHING.describe()}\n\nLearned from 50 lives\n{model.describe()}")

    unit = SWITCHING.sample(3000, seed=1)
    rows = unit.spread_rows(6)
    with warnings.catch_warnings(action="ignore", category=TailWarning):  # a cut tail does not move a median
        medians = {rule: model.remaining_life(unit, at=rows, rule=rule).median for rule in model.rules}
    table = pd.DataFrame(medians).assign(truth=unit.time_left(rows))
    print(f"\nThe median remaining life of a new unit\n{table.round(1)}")


def main():
    two_branches()
    switching_rates()


if __name__ == "__main__":
    main()
