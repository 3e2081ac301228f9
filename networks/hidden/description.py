"""A hidden model in words."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dbn_engine.internal import NEGLIGIBLE, Duration
from networks.hidden.emissions import CategoricalReadings, Readings

if TYPE_CHECKING:
    from networks.hidden.model import MultiBranch

_MOST_SHOWN = 6


def describe(model: MultiBranch) -> str:
    first = model.branches[0]
    lines = [f"A {model.title} with {len(first.start)} states. {_emissions_in_words(first.readings)}"]
    if model.temper != 1:
        lines.append(f"Each reading counts as {model.temper:g} of one.")
    if len(model.branches) > _MOST_SHOWN:
        return "\n".join([*lines, f"It has {len(model.branches)} branches."])
    if len(model.branches) > 1:
        shares = ", ".join(f"{name}: {weight:.0%}" for name, weight in zip(model.names, model.weights, strict=True))
        lines.append(f"Modes, with their share of new units: {shares}.")
    table: dict[str, Any] = {"state": np.arange(len(first.start)) + 1}
    for name, branch in zip(model.names, model.branches, strict=True):
        suffix = f" in {name}" * (len(model.branches) > 1)
        table["reading" + suffix * (not model.shares_readings)] = _typical(branch.readings)
        table["mean stay" + suffix] = mean_stays(branch) * model.step
    lines.append(pd.DataFrame(table).to_string(index=False, float_format="{:,.4g}".format))
    if (tail := max(getattr(one, "tail", 0.0) for one in model.branches)) > NEGLIGIBLE:
        lines.append(f"Caution: up to {tail:.2g} of the stays in a state are cut at {model.counter_length:,} steps.")
    return "\n".join(lines)


def _emissions_in_words(readings: Readings) -> str:
    if isinstance(readings, CategoricalReadings):
        return f"Readings are one of {len(readings.labels)} labels."
    parts = readings.mixture.shape[1]
    law = "normal" if parts == 1 else f"mixtures of {parts} normal laws"
    return f"Readings are {law}" + f", with lags of order {readings.order}" * (readings.order > 0) + "."


def _typical(readings: Readings) -> Any:
    """The likeliest label, or the first sensor's mean, with its weight on its own last value."""
    if isinstance(readings, CategoricalReadings):
        return [readings.labels[code] for code in readings.probabilities.argmax(axis=1)]
    means = (readings.mixture * readings.mean[:, :, 0]).sum(axis=1)
    if not readings.order:
        return means
    gains = (readings.mixture * readings.lags[:, :, 0, 0]).sum(axis=1)
    more = " + ..." * (readings.lags.shape[-1] > 1)
    return [f"{mean:.4g} {gain:+.4g} x last{more}" for mean, gain in zip(means, gains, strict=True)]


def mean_stays(branch: Any) -> np.ndarray:
    if hasattr(branch, "sojourn"):
        return np.array(
            [
                law.mean_steps if isinstance(law, Duration) else np.arange(1, len(law) + 1) @ law
                for law in branch.sojourn
            ]
        )
    with np.errstate(divide="ignore"):
        return 1 / (1 - np.diag(branch.transitions) * (1 - branch.hazard))
