"""A whole fit of a duration model: EM, then the covariates, and the errors of it all."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from math import log

import numpy as np
import pandas as pd

from dbn_engine import ModelError, TooLargeError
from inference.internal import network_at, uncertainty_of
from networks.duration.errors import Errors, coordinates, directions, mean_intervals
from networks.duration.inspections import NO_AGE
from networks.duration.learning import Fitter, Learned
from networks.duration.model import DurationModel, GDMFit
from networks.duration.multi_mode import MultiModeGDM
from networks.duration.regression import Regressed, Regression

_WITHOUT_SPEED = ("histogram", "poisson")
_FEW_LIVES = 50
_SAMPLED_ROWS = 200_000
"""With covariates, a fleet that has many more is first fitted on about so many."""


def fit_whole(fitter: Fitter, learn: Callable[[Fitter], Learned]) -> GDMFit:
    """`learn` makes the fit without covariates."""
    names, vintage = list(fitter.inspections.covariates), None
    if names and fitter.family in _WITHOUT_SPEED:
        raise ModelError(f"covariates speed up time, and a {fitter.family} sojourn has no scale of time; use another")
    plain = learn(_sample_of(fitter) if names else fitter)
    if _may_do_without_ages(fitter):
        ageless, name = fitter.without_ages(), str(fitter.inspections.installed)
        other = learn(_with_rows(ageless, ageless.rows[ageless.rows["unit"].isin(plain.fitter.rows["unit"])]))
        regression = Regression(other.fitter, [name], name)
        by_vintage = regression.fitted(other, other.fitter)
        if _forecasts_better(by_vintage.learned, plain):
            if not names:
                return _with_effects(regression.with_jumps(by_vintage), other)
            if _still_better_by_vintage(other, plain, names, name):
                fitter, plain, vintage = ageless, other, None if name in names else name
    if not names:
        return _with_errors(plain)
    is_sampled = len(plain.fitter.rows) < len(fitter.rows)
    whole = _with_rows(plain.fitter, fitter.rows) if is_sampled else plain.fitter
    regression = Regression(whole, [*names, *filter(None, [vintage])], vintage)
    if not regression.design.width:
        return _with_errors(regression.noted(whole.refitted(plain.model) if is_sampled else plain))
    return _with_effects(regression.with_jumps(regression.fitted(plain, plain.fitter)), plain)


def _may_do_without_ages(fitter: Fitter) -> bool:
    """Where most units have one record, their ages are all that tells the sojourn times."""
    if not fitter.aged or fitter.family in _WITHOUT_SPEED or len(fitter.rows) < 2 * fitter.counts["lives used"]:
        return False
    return (
        bool((fitter.rows["age"] > 0).groupby(fitter.rows["life"]).first().any())
        and fitter.rows["vintage"].nunique() > 1
    )


def _forecasts_better(by_vintage: Learned, from_new: Learned) -> bool:
    """Whether the time of installation as a covariate clearly beats following each unit from it.

    That wins where the past is not what the model makes of it, as in a fleet that was kept up for decades. Both are
    judged on the grades that follow each life's first.
    """
    inspections, rows = from_new.fitter.inspections, from_new.fitter.rows
    gain = by_vintage.model._score(inspections, rows.assign(age=NO_AGE)) - from_new.model._score(inspections, rows)
    further = max(by_vintage.report.free_parameters - from_new.report.free_parameters, 0)
    return bool(gain > further + log(max(rows["life"].nunique(), _FEW_LIVES)))


def _still_better_by_vintage(ageless: Learned, aged: Learned, names: list[str], name: str) -> bool:
    """With the user's covariates in both fits: the spread that they explain would otherwise count against the ages."""
    if names == [name]:
        return True
    further, vintage = ([], None) if name in names else ([name], name)
    by_vintage, from_new = Regression(ageless.fitter, names + further, vintage), Regression(aged.fitter, names, None)
    if not from_new.design.width:
        return True
    return _forecasts_better(
        by_vintage.fitted(ageless, ageless.fitter).learned, from_new.fitted(aged, aged.fitter).learned
    )


def _with_effects(regressed: Regressed, plain: Learned) -> GDMFit:
    learned, effects, root, variance = regressed
    model = replace(learned.model, errors=Errors.of(learned.model, root, variance))
    return replace(_result(replace(learned, model=model, selection=plain.selection), root, root[:0]), effects=effects)


def _sample_of(fitter: Fitter) -> Fitter:
    rows = fitter.rows
    if len(rows) < 2 * _SAMPLED_ROWS:
        return fitter
    is_chosen = np.random.default_rng(0).random(len(fitter.inspections.units)) < _SAMPLED_ROWS / len(rows)
    return _with_rows(fitter, rows[is_chosen[rows["unit"]]])


def _with_rows(fitter: Fitter, rows: pd.DataFrame) -> Fitter:
    other = copy(fitter)
    other.rows = rows
    return other


def _with_errors(learned: Learned) -> GDMFit:
    try:
        uncertainty = uncertainty_of(learned.network)
    except TooLargeError as error:
        notes = (*learned.report.notes, f"There are no standard errors: {error}.")
        return _result(replace(learned, report=replace(learned.report, notes=notes)), None, None)

    def at(vector: np.ndarray) -> np.ndarray:
        return coordinates(*learned.values_of(network_at(learned.network, vector)))

    curvature = uncertainty.curvature
    root, flat = directions(curvature.root, at), directions(curvature.flat, at)
    errors = Errors.of(learned.model, root * curvature.reach.mean(axis=0)[:, None]) if len(root) else None
    model = replace(learned.model, errors=errors)
    report = replace(learned.report, notes=(*learned.report.notes, *uncertainty.notes))
    return _result(replace(learned, model=model, report=report), root, flat)


def _result(learned: Learned, root: np.ndarray | None, flat: np.ndarray | None) -> GDMFit:
    model, fitter = learned.model, learned.fitter
    sojourns = _sojourn_table(model, fitter.seen["ended"].to_numpy(), fitter.window)
    if fitter.aged:
        sojourns["passed"] = np.tile(fitter.seen["passed"], len(model.stays))
    if root is not None and flat is not None:
        sojourns = sojourns.assign(**mean_intervals(model, sojourns["mean"].to_numpy(), root, flat))
    return GDMFit(model, learned.report, fitter.counts, sojourns, learned.selection, learned.kept_share)


def _sojourn_table(model: DurationModel, ended: np.ndarray, window: int) -> pd.DataFrame:
    """`unseen` is the share of sojourns that are longer than any life in the records; `ended` counts all modes."""
    pmf = model.stay_chances().reshape(len(model.stays) * len(ended), -1)
    levels = {"median": 0.5, "q05": 0.05, "q95": 0.95}
    times = {"mean": pmf @ np.arange(pmf.shape[1])}
    times |= {name: (pmf.cumsum(axis=1) >= level).argmax(axis=1) for name, level in levels.items()}
    index = pd.Index(model.states[:-1], name="state")
    if isinstance(model, MultiModeGDM):
        index = pd.MultiIndex.from_product([list(model.modes), index], names=["mode", "state"])
    table = pd.DataFrame(times, index) * model.step
    return table.assign(unseen=pmf[:, window + 1 :].sum(axis=1), ended=np.tile(ended, len(model.stays)))
