"""Chen, Li, Xia and Pan (2017), section 4: an HMM with lags beside a plain one, on simulated lamps that fade."""

import numpy as np
import pandas as pd

from networks import HMM, Histories

FAILURE, HOURS_A_STEP = 0.55, 336


def lamps(count, seed):
    """Each fades quickly at first and then steadily, by random amounts that add up."""
    random, steps = np.random.default_rng(seed), np.arange(80)
    losses = random.normal(0.012 + 0.03 * np.exp(-steps / 3), 0.008, (count, len(steps)))
    table = pd.DataFrame(1 - losses.cumsum(axis=1), columns=steps * HOURS_A_STEP).rename_axis(
        index="unit", columns="time"
    )
    return Histories.from_table(table.stack().reset_index(name="luminosity"), "luminosity", threshold=FAILURE)


def main():
    train, test = lamps(19, seed=1), lamps(19, seed=2)
    plain, lagged = (HMM.fit(train, states=6, order=order, temper=1).model for order in (0, 1))
    print(lagged.describe())
    rows = test.spread_rows(10)
    lives = {
        "HMM": plain.remaining_life(test, at=rows),
        "HMM-AO, by state (equation 39)": lagged.remaining_life(test, at=rows, rule="state"),
        "HMM-AO, by the expected observation (48)": lagged.remaining_life(test, at=rows, rule="mean-path"),
        "The same, with a margin (50)": lagged.remaining_life(test, at=rows, rule="mean-path", margin=0.005),
        "HMM-AO, the distribution of the first passage": lagged.remaining_life(test, at=rows),
    }
    print("\nRMSE in hours, on other lamps")
    for name, life in lives.items():
        print(f"{name:40}{np.sqrt(((life.mean - test.time_left(rows)) ** 2).mean()):6.0f}")


if __name__ == "__main__":
    main()
