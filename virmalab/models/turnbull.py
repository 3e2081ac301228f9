"""The survival curve that the records give with no model: Turnbull's, which for exact ages is Kaplan and Meier's."""

import numpy as np
import pandas as pd

_MOST_ITERATIONS, _TOLERANCE = 5000, 1e-8


def survival_curve(after: np.ndarray, by: np.ndarray, entry: np.ndarray, count: np.ndarray) -> pd.Series:
    """The share that outlasts each age at which it may fall, of those that reach the earliest `entry`.

    A failure came `after` one age and `by` another. They are equal if it is exact, and `by` is infinite for a unit
    that still runs. EM spreads each failure over its interval, and then takes the hazard among the units at risk.
    """
    is_running, is_exact = np.isinf(by), after == by
    is_vague = ~is_running & ~is_exact
    ages = np.unique(np.append(by[~is_running], entry[entry > entry.min()] if is_vague.any() else []))

    def place(values: np.ndarray) -> np.ndarray:
        """That of the first age after each."""
        return np.searchsorted(ages, values, side="right")

    def tally(places: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.bincount(places, weights, len(ages) + 1)[:-1]

    joins = np.where(is_exact, np.minimum(place(entry), place(by) - 1), place(entry))
    joins[entry == entry.min()] = 0  # Or one that failed as it entered would be alone at risk, and end the curve.
    watched = np.cumsum(tally(joins, count) - tally(place(after[is_running]), count[is_running]))
    exact = tally(place(by[is_exact]) - 1, count[is_exact])
    low, high = place(np.maximum(after, entry)[is_vague]), place(by[is_vague])
    survival = np.linspace(1, 0.1, len(ages) + 1)
    hazard = 1 - survival[1:] / survival[:-1]
    for _ in range(_MOST_ITERATIONS):
        mass = survival[low] - survival[high]
        shares = np.divide(count[is_vague], mass, out=np.zeros(len(mass)), where=mass > 0)
        failures = exact + survival[:-1] * hazard * np.cumsum(tally(low, shares) - tally(high, shares))
        at_risk = watched - np.cumsum(failures) + failures
        hazard = np.divide(failures, at_risk, out=np.zeros(len(ages)), where=at_risk > 0).clip(0, 1)
        before, survival = survival, np.append(1, np.cumprod(1 - hazard))
        if np.abs(survival - before).max() < _TOLERANCE:
            break
    return pd.Series(survival[1:], ages)
