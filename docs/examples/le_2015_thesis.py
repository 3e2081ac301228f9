"""Le (2015), section 4.3.1: BIC finds the size of a two-branch model, which then follows a new unit."""

from dataclasses import replace

import numpy as np

from networks import HMM, GaussianReadings, MultiBranch

READINGS = GaussianReadings(
    mean=[[20, 20], [20, 35], [35, 35], [35, 20]],
    cov=[20 * np.eye(2), 15 * np.eye(2), [[15, -2], [-2, 15]], 5 * np.eye(2)],
)


def branch(rate):
    moves = np.diag([1 - rate] * 3 + [1]) + rate * np.eye(4, k=1)
    return HMM([1, 0, 0, 0], moves, READINGS, hazard=[0, 0, 0, rate])


TRUTH = MultiBranch([branch(0.05), branch(0.01)])


def main():
    histories = replace(TRUTH.sample(20, 3000, seed=0), modes=None)
    result = MultiBranch.fit(histories, modes=2, components=None, criterion="bic")
    print(result.selection, result.model.describe(), sep="\n\n")

    unit = TRUTH.sample(1, 3000, seed=1)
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


if __name__ == "__main__":
    main()
