"""A hidden model in words."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dbn_engine.internal import NEGLIGIBLE

if TYPE_CHECKING:
    from networks.hidden.model import MultiBranch

_MOST_SHOWN = 6


def describe(model: MultiBranch) -> str:
    first = model.branches[0]
    lines = [f"A {model.title} with {len(first.start)} states. Readings are {first.readings._in_words()}."]
    if model.temper != 1:
        lines.append(f"Each observation counts as {model.temper:g} of one.")
    if len(model.branches) > _MOST_SHOWN:
        return "\n".join([*lines, f"It has {len(model.branches)} branches."])
    if len(model.branches) > 1:
        shares = ", ".join(f"{name}: {weight:.0%}" for name, weight in zip(model.names, model.weights, strict=True))
        lines.append(f"Modes, with their share of new units: {shares}.")
    table: dict[str, Any] = {"state": np.arange(len(first.start)) + 1}
    for name, branch in zip(model.names, model.branches, strict=True):
        suffix = f" in {name}" if len(model.branches) > 1 else ""
        table["reading" if model.shares_readings else f"reading{suffix}"] = branch.readings._typical()
        table[f"mean sojourn{suffix}"] = branch._mean_sojourns() * model.step
    lines.append(pd.DataFrame(table).to_string(index=False, float_format="{:,.4g}".format))
    if (tail := max(getattr(one, "tail", 0.0) for one in model.branches)) > NEGLIGIBLE:
        lines.append(f"Caution: up to {tail:.2g} of the sojourns in a state are cut at {model.counter_length:,} steps.")
    return "\n".join(lines)
