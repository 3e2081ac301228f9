"""Fitting one family of lifetime distributions, or choosing among them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine.internal import Duration, check_choice
from networks.lifetimes.estimation import IMPOSSIBLE, at_bounds, covariance_at, maximise
from networks.lifetimes.families import LIFETIME_FAMILIES, Family, in_scipy, life_figures
from networks.lifetimes.result import LifetimeFit
from networks.lifetimes.spells import Spells, checked_spells

_FEW_FAILURES = 15
_CLOSE_AIC = 2
_OVERDISPERSED = 3
"""In standard deviations of the score for extra-Poisson variation."""


def fit_lifetimes(
    ages: Any,
    failed: Any = True,
    entry: Any = 0.0,
    *,
    law: str = "weibull",
    count: Any = 1,
    since: Any = None,
    unit: Any = None,
) -> LifetimeFit:
    """Fit a lifetime distribution by maximum likelihood, with right, left and interval censoring and left truncation.

    Series and one-column frames are matched by their index, and arrays by position.

    Parameters
    ----------
    ages : array or Series
        Each unit's age when it failed or was found failed, or when it was last seen running.
    failed : bool, array or Series, default True
        1 or true for a failure, and 0 or false for a unit still running.
    entry : float, array or Series, default 0
        The age from which each unit was watched.
    law : {"weibull", "exponential", "gompertz", "gamma", "lognormal", "auto"}, default "weibull"
        The family. An exponential is given as a Weibull of shape 1. "auto" fits each, and keeps the lowest AIC.
    count : int, array or Series, default 1
        How many units each row stands for.
    since : float, array or Series, optional
        The age when a failed unit was last seen working: 0 for left censoring, and its own age for an exact failure.
        It may be missing for a unit still running. By default every failure is exact.
    unit : array or Series, optional
        The unit of each row, for recurrent failures under minimal repair. A unit has a row for each failure, and
        one that is not `failed` for the end of its watch.

    Returns
    -------
    LifetimeFit
        With the fitted distribution as its `law`, and standard errors and intervals in `parameters`.

    Examples
    --------
    >>> from networks import fit_lifetimes
    >>> result = fit_lifetimes([100, 200, 300], failed=[1, 1, 0], law="exponential")
    >>> round(result.law.scale), result.failures
    (300, 2)

    Of 100 units, 10 were found failed at the age of 5, and 30 more at 10:

    >>> result = fit_lifetimes([5, 10, 10], failed=[1, 1, 0], since=[0, 5, 10], count=[10, 30, 60])
    >>> result.parameters.loc["shape"].round(1).tolist()
    [2.3, 0.4, 1.6, 3.3]
    """
    check_choice("law", law, [*LIFETIME_FAMILIES, "auto"])
    spells = checked_spells(ages, failed, entry, count, since, unit)
    return _best_family(spells) if law == "auto" else _fit_family(spells, LIFETIME_FAMILIES[law])


def _fit_family(spells: Spells, family: Family) -> LifetimeFit:
    distinct = spells.merged()
    has_lived = spells.ages > 0
    log_unit = np.average(np.log(spells.ages[has_lived]), weights=spells.count[has_lived])

    def log_likelihood(logs: np.ndarray) -> float:
        shape, scale = family.scipy_arguments(family.build(*np.exp(logs)))
        total = distinct.log_likelihood(family.in_scipy, shape, np.log(scale) + log_unit)
        return total if np.isfinite(total) else IMPOSSIBLE

    bounds = np.log(family.bounds)
    logs, is_maximum = maximise(log_likelihood, bounds, reach=np.log(spells.ages.max()) - log_unit)
    fitted = family.build(*np.exp(logs)).stretched(np.exp(log_unit))
    names = pd.Index(list(vars(fitted))[: len(logs)])
    covariance = covariance_at(log_likelihood, logs) if is_maximum else None
    if covariance is None:
        cautions = [_why_unsettled(names[at_bounds(logs, bounds)], is_maximum)]
    else:
        cautions = list(_doubts(spells, fitted))
    return LifetimeFit(
        fitted,
        log_likelihood(logs),
        covariance is not None,
        spells.units,
        spells.failures,
        len(logs),
        covariance=None if covariance is None else pd.DataFrame(covariance, names, names),
        recurrent=spells.owners is not None,
        cautions=tuple(cautions),
    )


def _why_unsettled(bounded: pd.Index, is_maximum: bool) -> str:
    if len(bounded):
        cause = f"the {bounded[0]} lies at a bound of the search"
    elif is_maximum:
        cause = "the observed information is singular, and very different parameters fit as well"
    else:
        cause = "the search found no maximum"
    return f"{cause}. There are no standard errors, and no figure of this fit can be relied on"


def _doubts(spells: Spells, fitted: Duration) -> Iterator[str]:
    if spells.failures < _FEW_FAILURES:
        yield f"with fewer than {_FEW_FAILURES} failures the intervals are rough, and tend to be too narrow"
    if spells.owners is None:
        return
    if unended := spells.units - len(np.unique(spells.owners[~spells.failed])):
        yield (
            f"{unended:,} of the {spells.units:,} units have no row for the end of their watch, which is taken to be "
            "their last failure. If they ran on, the life is too short"
        )
    life = in_scipy(fitted)
    expected = np.bincount(spells.owners, life.logsf(spells.entry) - life.logsf(spells.ages))
    seen = np.bincount(spells.owners, spells.failed)
    if ((seen - expected) ** 2 - seen).sum() > _OVERDISPERSED * np.sqrt(2 * expected @ expected):
        yield (
            "failures cluster on some units more than minimal repair of like units allows. The intervals are too "
            "narrow, and a unit that has failed often is at more risk than its age says"
        )


def _best_family(spells: Spells) -> LifetimeFit:
    fits = {name: _fit_family(spells, family) for name, family in LIFETIME_FAMILIES.items()}
    rows = {
        name: {"log_likelihood": one.log_likelihood, "aic": one.aic, "converged": one.converged} | life_figures(one.law)
        for name, one in fits.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("law")
    table = table.sort_values(["converged", "aic"], ascending=[False, True])
    table = table[["log_likelihood", "aic", "converged", "q05", "median", "mean"]]
    best = fits[table.index[0]]
    cautions = list(best.cautions)
    others = table.iloc[1:]
    if best.converged and len(rivals := others.index[others["aic"] < best.aic + _CLOSE_AIC]):
        cautions.append(
            f"the ages do not rule out {', '.join(rivals)}: the AIC is not worse by {_CLOSE_AIC} or more. "
            "The intervals take the family as known"
        )
    return replace(best, comparison=table, cautions=tuple(cautions))
