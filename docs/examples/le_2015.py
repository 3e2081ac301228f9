"""Le, Bérenguer and Chatelain (2015), section 4: two branches against one, as two modes of cracking move apart."""

import numpy as np
import pandas as pd

from networks import HMM, HSMM, Histories, MultiBranch, simulate_cracks

SETTINGS = {"states": 8, "temper": 1}


def compare(stress, units, step):
    """The RMSE of each model's mean at time 100, on cracks that it has not seen."""
    train, test = (
        Histories.from_table(simulate_cracks(units, [0, stress], seed=seed), "reading", step=step) for seed in (1, 2)
    )
    rows = np.flatnonzero((test.places[1] == 100 // step) & ~test.has_failed)
    fits = {
        "HMM": HMM.fit(train, **SETTINGS),
        "MB-HMM": MultiBranch.fit(train, modes=2, **SETTINGS),
        "HSMM": HSMM.fit(train, sojourn="normal", **SETTINGS),
        "MB-HSMM": MultiBranch.fit(train, modes=2, sojourn="normal", **SETTINGS),
        "with separate readings": MultiBranch.fit(train, modes=2, sojourn="normal", shared_readings=False, **SETTINGS),
    }
    errors = {name: fit.model.remaining_life(test, at=rows).mean - test.time_left(rows) for name, fit in fits.items()}
    return {name: np.sqrt((error**2).mean()) for name, error in errors.items()}


def main(stresses=(0.1, 0.25, 0.5, 0.75, 1.0), units=100, step=1):
    table = pd.DataFrame(
        [compare(stress, units, step) for stress in stresses], pd.Index(stresses, name="second stress")
    )
    print(f"RMSE at time 100\n{table.round(1)}")


if __name__ == "__main__":
    main()
