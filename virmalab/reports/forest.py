"""A forest plot of effects, as the rows of a table."""

from typing import Any

import numpy as np
import pandas as pd

COLUMNS = ["covariate", "label", "ratio", "lower", "upper"]
_WIDEST = 7
"""The axis reaches at most so many doublings from 1."""


def forest_of(effects: pd.DataFrame) -> dict[str, Any] | None:
    """Places are in percent of a logarithmic axis. An unknown end of an interval lies at the end of that."""
    if effects.empty:
        return None
    if "state" in effects:
        effects = effects.assign(
            label=effects["label"] + (", in grade " + effects["state"].astype("string")).fillna("")
        )
        effects = effects.iloc[np.argsort(pd.factorize(effects["covariate"])[0], kind="stable")]
    effects = effects.rename(columns={"speed": "ratio", "low": "lower", "high": "upper"})
    ratios = effects[COLUMNS[2:]].to_numpy(dtype=float)
    with np.errstate(divide="ignore"):
        doublings = np.log2(ratios)
    known = doublings[np.isfinite(doublings)]
    low = int(np.clip(np.floor(known.min(initial=0)), -_WIDEST, -1))
    high = int(np.clip(np.ceil(known.max(initial=0)), 1, _WIDEST))

    def place(values: Any) -> Any:
        return np.round(100 * (np.clip(values, low, high) - low) / (high - low), 2)

    at, start, end = place(np.where(np.isnan(doublings), [0, low, high], doublings)).T
    is_clear = (ratios[:, 1] > 1) | (ratios[:, 2] < 1)
    every = 1 + (high - low) // 7
    return {
        "rows": effects[COLUMNS].assign(at=at, start=start, end=end, is_clear=is_clear).to_dict("records"),
        "ticks": [
            (place(power), f"{2.0**power:.2g}" if power < 0 else 2**power)
            for power in range(low, high + 1)
            if power % every == 0
        ],
        "one": place(0),
    }
