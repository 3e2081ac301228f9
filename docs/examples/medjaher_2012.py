"""Medjaher, Tobon-Mejia and Zerhouni (2012), section III: from raw vibration to a bank of models and its estimates.

The bearings are simulated. `python -m tests.benchmarks.sensors pronostia` runs the bank on measured ones.
"""

import numpy as np
import pandas as pd

from networks import Histories, MoGBank
from virmalab import vibration_features

RATE, DEFECT, SAMPLES = 25_600, 170, 1024
FEATURES = ["rms_h", "kurtosis_h", "bpfo_1x_h"]


def bearing(name, minutes, random):
    """A snapshot a minute. The outer race is sound, then pitted, then breaking up."""
    damage = np.array([0.0, 1.0, 3.0])[np.digitize(np.arange(minutes) / minutes, [0.5, 0.9])]
    knocks = np.exp(-8 * (np.arange(SAMPLES) * DEFECT / RATE % 1))
    signal = random.normal(0, 0.3, (minutes, SAMPLES)) + (1 + 100 / minutes) * np.outer(damage, knocks)
    return vibration_features(signal, rate=RATE, channels="h", defects={"bpfo": DEFECT}).assign(unit=name)


def main():
    random = np.random.default_rng(0)
    lives = {1: 205, 3: 408, 4: 376, 5: 60, 6: 72}
    train = pd.concat([bearing(name, minutes, random) for name, minutes in lives.items()])
    bank = MoGBank.fit(Histories.from_table(train, FEATURES)).model
    for name, sojourns in zip(bank.names, bank.stays, strict=True):
        print(f"Bearing {name}: mean sojourn times {sojourns[:, 0].round(1)}, visits {sojourns[:, 2]}")

    test = Histories.from_table(bearing(2, 410, random), FEATURES)
    rows = test.spread_rows(8)
    table = bank.estimates(test, at=rows).assign(posterior=bank.remaining_life(test, at=rows).median)
    print(f"\nRemaining life in minutes\n{table.assign(truth=test.time_left(rows)).round(0).to_string()}")


if __name__ == "__main__":
    main()
