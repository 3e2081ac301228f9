"""A whole fit of a duration model: EM, then the covariates, and the errors of it all."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd

from dbn_engine import ModelError, TooLargeError
from inference.internal import network_at, uncertainty_of
from networks.duration.errors import Errors, coordinates, directions, mean_intervals
from networks.duration.learning import Fitter, Learned
from networks.duration.model import DurationModel, GDMFit
from networks.duration.multi_mode import MultiModeGDM
from networks.duration.regression import Regression

_WITHOUT_SPEED = ("histogram", "poisson")
_SAMPLED_ROWS = 200_000
"""With covariates, a fleet that has many more is first fitted on about so many."""


def fit_whole(fitter: Fitter, learn: Callable[[Fitter], Learned]) -> GDMFit:
    """`learn` makes the fit without covariates."""
    names, vintage = fitter.inspections.covariates, _vintage(fitter)
    if names and fitter.family in _WITHOUT_SPEED:
        raise ModelError(f"covariates speed up time, and a {fitter.family} sojourn has no scale of time; use another")
    if not names and vintage is None:
        return _with_errors(learn(fitter))
    sample = _sample_of(fitter) if names else fitter
    plain = learn(sample)
    whole = plain.fitter if sample is fitter else _with_rows(plain.fitter, fitter.rows)
    regression = Regression(whole, [*names, *filter(None, [vintage])], vintage)
    if not regression.design.width:
        return _with_errors(regression.noted(plain if sample is fitter else whole.refitted(plain.model)))
    learned, effects, root, variance = regression.fitted(plain, plain.fitter, is_asked_for=bool(names))
    if not names and not learned.model.speeds.weights.any():
        return _with_errors(plain)
    model = replace(learned.model, errors=Errors.of(learned.model, root, variance))
    return replace(_result(replace(learned, model=model, selection=plain.selection), root, root[:0]), effects=effects)


def _vintage(fitter: Fitter) -> str | None:
    """The name under which the time of installation joins the covariates.

    Where most units have one record, that time is their age over again, which the sojourn times explain.
    """
    inspections, rows = fitter.inspections, fitter.rows
    if inspections.installed in (None, *inspections.covariates) or fitter.family in _WITHOUT_SPEED:
        return None
    is_followed = len(rows) >= 2 * fitter.counts["lives used"]
    return str(inspections.installed) if is_followed and rows["vintage"].nunique() > 1 else None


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
    model = replace(learned.model, errors=Errors.of(learned.model, root * curvature.reach.mean(axis=0)[:, None]))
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
