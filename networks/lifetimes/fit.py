"""Fitting one family of lifetime distributions, or choosing among them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine.internal import Duration, check_choice
from networks.covariates.categories import Categories
from networks.covariates.cells import Cells
from networks.covariates.design import Design
from networks.covariates.effects import effect_table
from networks.lifetimes.estimation import IMPOSSIBLE, Estimate, at_bounds, covariance_at, maximise
from networks.lifetimes.families import LIFETIME_FAMILIES, Family, in_scipy, life_figures
from networks.lifetimes.fitted_life import FittedLife
from networks.lifetimes.regression import Regression, spread_bias
from networks.lifetimes.result import LifetimeFit
from networks.lifetimes.spells import Spells, checked_spells

_FEW_FAILURES = 15
_CLOSE_AIC = 2
_FAILURES_FOR_AN_EFFECT = 5
_MOST_NAMED = 5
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
    covariates: Any = None,
    plain: bool = False,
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
        one that is not `failed` for the end of its watch. Where covariates change, it also has a row that is not
        `failed` for the end of each period with the same values.
    covariates : DataFrame or mapping of columns, optional
        Numbers or categories that speed or slow wear (accelerated failure time), with a row for each age. They may
        have gaps. Effects are shrunk by cross-validation, and that of a number may be curved.
    plain : bool, default False
        Fit the covariates by maximum likelihood alone: no shrinkage, no logarithm and no curve.

    Returns
    -------
    LifetimeFit
        With the fitted distribution as its `law`, and standard errors and intervals in `parameters`. With
        covariates, `law` is the average unit's, and `effects` says how others differ.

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
    spells = checked_spells(ages, failed, entry, count, since, unit, covariates)
    design = Design([]) if spells.covariates is None else Design.learn(spells.covariates, spells.shares, straight=plain)
    matrix = design.matrix(pd.DataFrame(index=range(len(spells.ages))) if covariates is None else spells.covariates)
    names = LIFETIME_FAMILIES if law == "auto" else [law]
    fits = {name: _fit_family(spells, LIFETIME_FAMILIES[name], design, matrix, plain) for name in names}
    return _best_family(fits) if law == "auto" else fits[law]


def _fit_family(spells: Spells, family: Family, design: Design, matrix: np.ndarray, plain: bool) -> LifetimeFit:
    has_lived = spells.ages > 0
    log_unit = np.average(np.log(spells.ages[has_lived]), weights=spells.count[has_lived])
    if design.width:
        regression = Regression(spells, family, matrix, log_unit)
        estimate = regression.plain() if plain else regression.shrunk(design.blocks)
    else:
        estimate = _of_like_units(spells, family, log_unit)
    fitted = family.build(*np.exp(estimate.logs)).stretched(np.exp(log_unit))
    names = pd.Index(list(vars(fitted))[: len(estimate.logs)])
    if estimate.covariance is None:
        covariance = None
        cautions = [_why_unsettled(names[at_bounds(estimate.logs, np.log(family.bounds))], estimate.is_maximum)]
        if plain and design.width:
            cautions.append(
                "a plain fit has no maximum if a category has no failure, or if covariates repeat each other"
            )
    else:
        covariance = pd.DataFrame(estimate.covariance[design.width :, design.width :], names, names)
        cautions = list(_doubts(spells, fitted, np.exp(matrix @ estimate.coefficients)))
    effects = _effects(design, estimate) if design.terms else None
    if effects is not None and spells.failures < _FAILURES_FOR_AN_EFFECT * len(effects):
        cautions.append(f"{len(effects)} effects are many for so few failures, and their intervals are rough")
    bias = spread_bias(spells, family, estimate.freedom)
    return LifetimeFit(
        fitted,
        estimate.log_likelihood,
        covariance is not None,
        spells.units,
        spells.failures,
        len(names),
        covariance=covariance,
        recurrent=spells.recurrent,
        cautions=(*cautions, *design.notes, *_without_failures(spells, design)),
        mean_cumulative=spells.mean_cumulative() if spells.recurrent else None,
        effects=effects,
        effective_coefficients=estimate.freedom,
        _life=FittedLife(fitted, estimate.covariance, design, estimate.coefficients, bias),
    )


def _of_like_units(spells: Spells, family: Family, log_unit: float) -> Estimate:
    distinct = spells.merged()

    def log_likelihood(logs: np.ndarray) -> float:
        shape, scale = family.scipy_arguments(family.build(*np.exp(logs)))
        total = distinct.log_likelihood(family.in_scipy, shape, np.log(scale) + log_unit)
        return total if np.isfinite(total) else IMPOSSIBLE

    logs, is_maximum = maximise(log_likelihood, np.log(family.bounds), reach=np.log(spells.ages.max()) - log_unit)
    return Estimate(logs, log_likelihood(logs), is_maximum, covariance_at(log_likelihood, logs) if is_maximum else None)


def _effects(design: Design, estimate: Estimate) -> pd.DataFrame:
    unshrunk, covariance = estimate.unshrunk or (None, np.full((design.width, design.width), np.nan))
    return effect_table(design, estimate.coefficients, covariance, unshrunk)


def _without_failures(spells: Spells, design: Design) -> Iterator[str]:
    for term in design.terms:
        if isinstance(term, Categories) and spells.covariates is not None:
            places = term.places(Cells.of(spells.covariates.rename(columns=str)[term.name]))
            if spared := [
                term.labels[place] or "(empty)" for place in np.setdiff1d(places, [-1, *places[spells.failed]])
            ]:
                listed = ", ".join(spared[:_MOST_NAMED]) + (" or others" if len(spared) > _MOST_NAMED else "")
                yield f"no unit failed whose {term.name} is {listed}, so the ages do not tell how slowly those wear"


def _why_unsettled(bounded: pd.Index, is_maximum: bool) -> str:
    if len(bounded):
        cause = f"the {bounded[0]} lies at a bound of the search"
    elif is_maximum:
        cause = "the observed information is singular, and very different parameters fit as well"
    else:
        cause = "the search found no maximum"
    return f"{cause}. There are no standard errors, and no figure of this fit can be relied on"


def _doubts(spells: Spells, fitted: Duration, speeds: np.ndarray) -> Iterator[str]:
    if spells.failures < _FEW_FAILURES:
        yield f"with fewer than {_FEW_FAILURES} failures the intervals are rough, and tend to be too narrow"
    if spells.owners is None or not spells.recurrent:
        return
    if unended := spells.units - len(np.unique(spells.owners[~spells.failed])):
        yield (
            f"{unended:,} of the {spells.units:,} units have no row for the end of their watch, which is taken to be "
            "their last failure. If they ran on, the life is too short"
        )
    life = in_scipy(fitted)
    expected = np.bincount(spells.owners, life.logsf(speeds * spells.entry) - life.logsf(speeds * spells.ages))
    seen = np.bincount(spells.owners, spells.failed)
    if ((seen - expected) ** 2 - seen).sum() > _OVERDISPERSED * np.sqrt(2 * expected @ expected):
        yield (
            "failures cluster on some units more than minimal repair of like units allows. The intervals may be too "
            "narrow, and a unit that has failed often is at more risk than its age says"
        )


def _best_family(fits: dict[str, LifetimeFit]) -> LifetimeFit:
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
