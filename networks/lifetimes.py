"""Lifetime distributions in continuous time, fitted to ages with right censoring and left truncation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, stats

from dbn_engine import EvidenceError, Gamma, Gompertz, LogNormal, Weibull
from dbn_engine.internal import Duration, check_choice
from inference.internal import aligned, as_flags, as_numbers
from networks.steps import round_steps

_STEPS_IN_MEAN, _STEPS_IN_EARLY = 100, 30
"""What a default step aims for: so many steps in the mean life, and before the 5% point."""
_FEWEST_STEPS, _QUICK_STEPS = 40, 4000
"""Fewer steps in a mean life would bias it, and more before its tail would slow predictions."""


class _Family(NamedTuple):
    """Parameters are for ages whose geometric mean is 1. A fit that runs into a bound has no maximum."""

    build: Callable[..., Duration]
    in_scipy: Any
    scipy_arguments: Callable[[Any], tuple[float, float]]
    bounds: tuple[tuple[float, float], ...]


_SCALES, _LEVELS = (1e-30, 1e30), (1e-100, 1e4)
_FAMILIES = {
    "weibull": _Family(Weibull, stats.weibull_min, lambda own: (own.shape, own.scale), (_SCALES, (0.02, 1e4))),
    "exponential": _Family(partial(Weibull, shape=1), stats.weibull_min, lambda own: (1, own.scale), (_SCALES,)),
    "gompertz": _Family(Gompertz, stats.gompertz, lambda own: (own.level, 1 / own.rate), (_LEVELS, _SCALES)),
    "gamma": _Family(Gamma, stats.gamma, lambda own: (own.shape, own.scale), (_SCALES, (1e-3, 1e7))),
    "lognormal": _Family(LogNormal, stats.lognorm, lambda own: (own.sigma, own.median), (_SCALES, (1e-4, 30))),
}


@dataclass(frozen=True)
class LifetimeFit:
    """A lifetime distribution that `fit_lifetimes` fitted. Print it for a summary.

    Attributes
    ----------
    law : Weibull, Gompertz, Gamma or LogNormal
        In the ages' own unit.
    log_likelihood : float
        Of the ages.
    converged : bool
        False if the ages do not settle the parameters.
    units, failures : int
        How many of each it rests on.
    free_parameters : int
        1 for an exponential, and otherwise 2.

    Examples
    --------
    >>> from networks import fit_lifetimes
    >>> result = fit_lifetimes([100, 200, 300], law="exponential")
    >>> round(result.in_steps(10).scale)
    20
    """

    law: Duration
    log_likelihood: float
    converged: bool
    units: int
    failures: int
    free_parameters: int = 2

    def in_steps(self, step: float) -> Duration:
        """The distribution for a model whose step is this long.

        Parameters
        ----------
        step : float
            In the ages' unit.

        Returns
        -------
        Weibull, Gompertz, Gamma or LogNormal
            A sojourn time for a `GDM`.
        """
        if not 0 < step < np.inf:
            raise EvidenceError(f"the step must be a positive number, not {step!r}")
        return self.law.stretched(1 / step)

    def __str__(self) -> str:
        outcome = "Converged" if self.converged else "NOT converged: the ages do not settle both parameters"
        aic = 2 * self.free_parameters - 2 * self.log_likelihood
        return (
            f"{self.law}, from {self.units:,} units, of which {self.failures:,} failed.\n"
            f"{outcome}. Log-likelihood {self.log_likelihood:,.2f}; AIC {aic:,.1f}."
        )


def fit_lifetimes(
    ages: Any, failed: Any = True, entry: Any = 0.0, *, law: str = "weibull", count: Any = 1
) -> LifetimeFit:
    """Fit a lifetime distribution by maximum likelihood, with right censoring and left truncation.

    Series and one-column frames are matched by their index, and arrays by position.

    Parameters
    ----------
    ages : array or Series
        Each unit's age at failure, or when it was last seen running.
    failed : bool, array or Series, default True
        1 or true for a failure, and 0 or false for a unit still running.
    entry : float, array or Series, default 0
        The age from which each unit was watched.
    law : {"weibull", "exponential", "gompertz", "gamma", "lognormal"}, default "weibull"
        The family. An exponential is given as a Weibull of shape 1.
    count : int, array or Series, default 1
        How many units each row stands for.

    Returns
    -------
    LifetimeFit
        With the fitted distribution as its `law`.

    Examples
    --------
    >>> from networks import fit_lifetimes
    >>> result = fit_lifetimes([100, 200, 300], failed=[1, 1, 0], law="exponential")
    >>> round(result.law.scale), result.failures
    (300, 2)
    """
    check_choice("law", law, _FAMILIES)
    family = _FAMILIES[law]
    ages, failed, entry, count = _checked_lifetimes(ages, failed, entry, count)
    unit = np.exp(np.average(np.log(ages[ages > 0]), weights=count[ages > 0]))

    def log_likelihood(logs: np.ndarray) -> float:
        shape, scale = family.scipy_arguments(family.build(*np.exp(logs)))
        with np.errstate(all="ignore"):
            total = count[failed] @ family.in_scipy.logpdf(ages[failed], shape, scale=scale * unit)
            total += count[~failed] @ family.in_scipy.logsf(ages[~failed], shape, scale=scale * unit)
            total -= count[entry > 0] @ family.in_scipy.logsf(entry[entry > 0], shape, scale=scale * unit)
        return float(total) if np.isfinite(total) else -1e300

    logs, converged = _maximise(log_likelihood, family, reach=np.log(ages.max() / unit))
    fitted = family.build(*np.exp(logs)).stretched(unit)
    return LifetimeFit(fitted, log_likelihood(logs), converged, int(count.sum()), int(count[failed].sum()), len(logs))


def _maximise(log_likelihood: Callable[[np.ndarray], float], family: _Family, reach: float) -> tuple[np.ndarray, bool]:
    """The best logarithms of the parameters, and whether they are a maximum. `reach` is that of the largest age."""
    bounds = np.log(family.bounds)
    starts = reach * np.vstack([np.zeros(len(bounds)), np.eye(len(bounds)), -np.eye(len(bounds))])
    best = max(np.clip(starts, bounds[:, 0] + 1, bounds[:, 1] - 1), key=log_likelihood)
    for size in (0.5, 0.05):  # A simplex can flatten short of the maximum, so the search begins again once.
        simplex = np.clip(np.vstack([best, best + size * np.eye(len(best)), best - size]), *bounds.T)
        options = {"xatol": 1e-8, "fatol": 1e-7, "maxiter": 2000, "initial_simplex": simplex[:-1]}
        found = optimize.minimize(
            lambda logs: -log_likelihood(logs), best, method="Nelder-Mead", bounds=bounds, options=options
        )
        best = found.x
        if np.abs(best[:, None] - bounds).min() < 1e-3:
            return best, False
    return best, bool(found.success)


def _checked_lifetimes(ages: Any, failed: Any, entry: Any, count: Any) -> tuple[np.ndarray, ...]:
    """The rows that stand for a unit or more."""
    table = aligned(ages=ages, failed=failed, entry=entry, count=count, scalars=["ages", "failed", "entry", "count"])
    ages, entry, count = (as_numbers(table[name]) for name in ("ages", "entry", "count"))
    failed = as_flags(table["failed"])
    for is_sound, problem in lifetime_rules(ages, failed, entry, count):
        if not is_sound.all():
            raise EvidenceError(f"row {table.index[~is_sound].tolist()[0]!r}: {problem}")
    if not count[failed].any():
        raise EvidenceError("no unit failed, so no lifetime distribution can be fitted")
    return tuple(column[count > 0] for column in (ages, failed, entry, count))


def lifetime_rules(ages: Any, failed: Any, entry: Any, count: Any) -> list[tuple[np.ndarray, str]]:
    """For each rule that a table of lifetimes must keep: the rows that do, and the rule in words."""
    ages, failed, entry, count = np.broadcast_arrays(ages, failed, entry, count)
    return [
        (ages >= 0, "an age must be positive, or 0 for a unit still running"),
        ((ages > 0) | (failed == 0), "an age at failure must be positive; leave out a unit that never worked"),
        ((entry >= 0) & (entry <= ages), "an age must have its entry from 0 up to it"),
        ((count >= 0) & (count % 1 == 0), "a count of units must be a whole number"),
    ]


def life_figures(lifetime: Duration) -> dict[str, float]:
    """The mean and three quantiles of a fitted lifetime distribution, in continuous time."""
    family = _FAMILIES[type(lifetime).__name__.lower()]
    shape, scale = family.scipy_arguments(lifetime)
    with np.errstate(all="ignore"):
        low, median, high = family.in_scipy.ppf([0.05, 0.5, 0.95], shape, scale=scale)
        return {"mean": float(lifetime.mean_time), "q05": float(low), "median": float(median), "q95": float(high)}


def lifetime_step(lifetime: Duration) -> float:
    """A step that does not bias this life and keeps predictions quick: 1 where that will do."""
    figures = life_figures(lifetime)
    mean = float(np.clip(figures["mean"], 1e-100, 1e100))

    def is_quick(step: float) -> bool:
        return bool(lifetime.stretched(1 / step).survival(_QUICK_STEPS) < 1e-6)

    if mean >= _FEWEST_STEPS and figures["q05"] >= _STEPS_IN_EARLY / 2 and is_quick(1):
        return 1
    steps = round_steps(mean / _FEWEST_STEPS)
    step = next(steps)
    for finer in steps:
        if step <= min(mean / _STEPS_IN_MEAN, figures["q05"] / _STEPS_IN_EARLY) or not is_quick(finer):
            break
        step = finer
    return step
