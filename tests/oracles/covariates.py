"""A plain simulator of grades whose sojourn times covariates speed up."""

import numpy as np
import pandas as pd


def graded_fleet(random, log_speeds, steps, scales=(8, 6), shape=2.0, **columns):
    """Grades of new units. `log_speeds` are by unit, or by unit and working grade. A column has a value a unit."""
    units = len(log_speeds)
    speeds = np.exp(np.reshape(log_speeds, (units, -1)))
    ends = np.ceil(scales * random.weibull(shape, (units, len(scales))) / speeds).cumsum(axis=1)
    grades = (np.arange(steps)[None, :, None] >= ends[:, None, :]).sum(axis=2)
    keys = {"unit": np.repeat(np.arange(units), steps), "time": np.tile(np.arange(steps), units)}
    return pd.DataFrame(
        keys | {"grade": grades.ravel()} | {name: np.repeat(one, steps) for name, one in columns.items()}
    )
