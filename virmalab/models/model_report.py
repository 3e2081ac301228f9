"""The page of a fitted model."""

from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import DBNError
from networks.internal import mean_life
from virmalab.models.age_forecasts import holds_grades
from virmalab.models.age_table import AgeColumns
from virmalab.models.checks import SurvivalCheck, first_grades, grade_shares, life_check, sojourn_checks
from virmalab.models.family import StoredModel
from virmalab.models.lifetimes import AGES, at_workable_step, fitted_life, stored_effects
from virmalab.models.moments import shown_moment
from virmalab.models.register import EventLog
from virmalab.models.spells import read_spells
from virmalab.records.covariate_table import known_covariates
from virmalab.records.grade_format import GradeFormat
from virmalab.records.sources import Source, Sources, listed, naming_file
from virmalab.records.text_table import open_table
from virmalab.reports.forest import forest_of
from virmalab.reports.page import numbers, render_page, thinned

_POINTS, _WIDTH = 300, 135
_SHOWN_TAIL = 0.02


def model_report(
    model: StoredModel,
    data: Sources,
    log: Source | None,
    log_from: Any,
    first_failure: bool,
) -> str:
    layout = model.layout
    effects = stored_effects(model)
    is_of_a_grade = effects.reindex(columns=["state"])["state"].notna()
    is_of_ages = isinstance(layout, GradeFormat) and AGES in model.options and not holds_grades(layout, data)
    if (log is not None) != (is_of_ages and model.options[AGES].get("logged", False)):
        raise DBNError("give the log and log_from if the model was fitted to a register and a log, and only then")
    checks: list[SurvivalCheck] = []
    observed = expected = first_observed = first_expected = pd.DataFrame()
    life = None
    if isinstance(layout, GradeFormat):
        degradation, layout = at_workable_step(model.degradation, layout)
        life = mean_life(degradation) - is_of_ages * degradation.step / 2  # An age at failure is no whole step.
        with naming_file(data):
            if is_of_ages:
                columns = AgeColumns(**model.options[AGES])
                until = shown_moment(columns.until or 0, True) if columns.dates else columns.until
                events = None if log is None else EventLog(log, log_from, until, first_failure)
                spells = read_spells(listed(data)[0], columns, events, layout.time_unit)
                checks = [life_check(degradation, spells, _speeds(model, listed(data)[0], columns, spells))]
            else:
                records = layout.read(layout.open(data))
                checks = list(sojourn_checks(degradation, layout, records))
                observed, expected = grade_shares(degradation, layout, records)
                first_observed, first_expected = first_grades(degradation, layout, records)
    words = layout.time_words
    panels = {
        "survival": [_survival_chart(check, words, is_of_ages=is_of_ages) for check in checks],
        "shares": _share_charts(observed, expected, f"Since the first grade, {words}"),
        "ages": _share_charts(first_observed, first_expected, f"Age, {words}"),
    }
    misses = (observed - expected).abs().stack()
    worst = misses.idxmax() if panels["shares"] else None
    return render_page(
        "model.html",
        "panels.js",
        {"panels": panels},
        title="The fitted model",
        model=model,
        words=words,
        life=life,
        checks=checks,
        is_of_ages=is_of_ages,
        is_recurrent=is_of_ages and model.options[AGES]["recurrent"],
        can_misread=bool(checks) and not np.array_equal(degradation.confusion, np.eye(len(degradation.states))),
        worst=worst and {"at": worst, "observed": observed.at[worst], "expected": expected.at[worst]},
        forest=forest_of(effects[~is_of_a_grade]),
        forest_by_grade=forest_of(effects[is_of_a_grade]),
        has_ages=getattr(layout, "installed", None) is not None,
        has_first_grades=bool(panels["ages"]),
        summary="\n".join(fill(line, _WIDTH, subsequent_indent="  ") for line in model.summary.split("\n")),
        cautions=[line for line in model.summary.split("\n") if line.startswith(("Caution", "NOT converged"))],
    )


def _speeds(model: StoredModel, data: Source, columns: AgeColumns, spells: pd.DataFrame) -> np.ndarray | None:
    life = fitted_life(model)
    if not life.design.terms:
        return None
    covariates = known_covariates(open_table(data, life.design.names), life.design, columns.date_order)
    return life.speeds(covariates)[spells["row"]]


def _survival_chart(check: SurvivalCheck, words: str, *, is_of_ages: bool) -> dict[str, Any]:
    """It goes a little past the records, or where they hold nothing, to where little is left."""
    fitted = check.fitted
    end = 1.2 * check.end or fitted.index[np.argmax(fitted < _SHOWN_TAIL)]
    fitted = fitted[fitted.index <= end]
    fitted = fitted.iloc[thinned(len(fitted), _POINTS)]
    series = [{"name": "model", **_points(fitted), "colour": 0, "steps": not is_of_ages and len(fitted) < _POINTS}]
    if check.count:
        opening = pd.Series([np.interp(check.start, check.fitted.index, check.fitted)], [check.start])
        curve = pd.concat([opening, check.recorded.iloc[thinned(len(check.recorded), _POINTS)]])
        curve = pd.concat([curve, pd.Series([curve.iloc[-1]], [check.end])])
        name = "Kaplan-Meier" if check.is_exact else "Turnbull"
        source = "records" if is_of_ages else f"{check.count:,} sojourns"
        series.append({"name": f"{source} ({name})", **_points(curve), "colour": 3, "steps": True, "dashed": True})
    common = {"startsAtZero": True, "series": series}
    if is_of_ages:
        return {"title": "Not yet failed, %", "x": f"Age, {words}", "height": 340, **common}
    title = f"Still in grade {check.name}, %"
    return {"title": title, "x": f"Time in the grade, {words}", **common}


def _share_charts(observed: pd.DataFrame, expected: pd.DataFrame, axis: str) -> list[dict[str, Any]]:
    return [_share_chart(observed[name], expected[name], axis) for name in observed if len(observed) > 1]


def _share_chart(observed: pd.Series, expected: pd.Series, axis: str) -> dict[str, Any]:
    series = [
        {"name": "expected", **_points(expected), "colour": 0},
        {"name": "observed", **_points(observed), "colour": 3, "points": True, "line": False},
    ]
    title = "Failed, %" if observed.name == "failed" else f"In grade {observed.name}, %"
    return {"title": title, "x": axis, "startsAtZero": True, "series": series}


def _points(shares: pd.Series) -> dict[str, Any]:
    return {"x": numbers(shares.index), "y": numbers(np.round(100 * shares, 3), 4)}
