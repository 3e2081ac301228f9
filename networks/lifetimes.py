"""Lifetime laws in continuous time, fitted to ages with right censoring and left truncation."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dbn_engine import EvidenceError
from dbn_engine.errors import check_choice
from dbn_engine.laws.durations import FAMILIES, Duration
from inference.learning.durations import from_logs, to_logs

# For each family: scipy's name, its arguments, and the power of the unit of time in each parameter that has one.
_FAMILIES: dict[str, tuple[str, Callable[[Any], tuple[float, float]], dict[str, int]]] = {
    "weibull": ("weibull_min", lambda law: (law.shape, law.scale), {"scale": 1}),
    "gompertz": ("gompertz", lambda law: (law.level, 1 / law.rate), {"rate": -1}),
    "gamma": ("gamma", lambda law: (law.shape, law.scale), {"scale": 1}),
    "lognormal": ("lognorm", lambda law: (law.sigma, law.median), {"median": 1}),
}


def _in_units_of(law: Any, length: float) -> Duration:
    powers = _FAMILIES[type(law).__name__.lower()][2]
    return replace(law, **{name: getattr(law, name) / length**power for name, power in powers.items()})


@dataclass(frozen=True)
class LifetimeFit:
    """`law` is in the ages' own unit. It was fitted to so many `units`, with so many `failures` among them."""

    law: Duration
    log_likelihood: float
    converged: bool
    units: int
    failures: int

    def in_steps(self, step: float) -> Duration:
        """The law for a model whose step is this long."""
        if not 0 < step < np.inf:
            raise EvidenceError(f"the step must be a positive number, not {step!r}")
        return _in_units_of(self.law, step)

    def __str__(self) -> str:
        outcome = "Converged" if self.converged else "NOT converged: the ages do not settle both parameters"
        return (
            f"{self.law}, from {self.units:,} units, of which {self.failures:,} failed.\n"
            f"{outcome}. Log-likelihood {self.log_likelihood:,.2f}; AIC {4 - 2 * self.log_likelihood:,.1f}."
        )


def fit_lifetimes(ages: Any, failed: Any = True, entry: Any = 0.0, *, law: str = "weibull") -> LifetimeFit:
    """The likeliest law for units that were watched from the age `entry`, and `failed` or still ran at `ages`."""
    from scipy import optimize, stats

    check_choice("law", law, _FAMILIES)
    ages, failed, entry = _checked(ages, failed, entry)
    name, arguments, _ = _FAMILIES[law]
    unit, start = ages.mean(), FAMILIES[law].around(1.0)

    def loss(logs: np.ndarray) -> float:
        shape, scale = arguments(from_logs(start, logs))
        own = getattr(stats, name)(shape, scale=scale * unit)
        with np.errstate(all="ignore"):
            total = own.logpdf(ages[failed]).sum() + own.logsf(ages[~failed]).sum() - own.logsf(entry).sum()
        return -total if np.isfinite(total) else 1e300

    bounds, options = np.log(start.bounds), {"xatol": 1e-8, "fatol": 1e-8, "maxiter": 2000}
    simplex = to_logs(start) + np.array([[0, 0], [0.5, 0], [0, 0.5]])
    found = optimize.minimize(
        loss, simplex[0], method="Nelder-Mead", bounds=bounds, options=options | {"initial_simplex": simplex}
    )
    converged = bool(found.success and np.abs(found.x[:, None] - bounds).min() > 1e-3)
    return LifetimeFit(
        _in_units_of(from_logs(start, found.x), 1 / unit), -found.fun, converged, len(ages), int(failed.sum())
    )


def _checked(*columns: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    try:
        ages, failed, entry = np.broadcast_arrays(*(np.array(column, dtype=float, ndmin=1) for column in columns))
    except (TypeError, ValueError):
        raise EvidenceError("ages, failed and entry must be numbers, one for each unit") from None
    is_sound = (ages > 0) & np.isfinite(ages) & (entry >= 0) & (entry <= ages) & np.isin(failed, [0, 1])
    if not is_sound.all():
        raise EvidenceError(
            f"row {is_sound.argmin()}: an age is positive, its entry from 0 up to it, and failed is 0 or 1"
        )
    if not failed.any():
        raise EvidenceError("no unit failed, so no lifetime law can be fitted")
    return ages, failed == 1, entry
