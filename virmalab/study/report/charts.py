"""The charts of a study's report, as data for its script."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from itertools import compress
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import TooLargeError
from inference.internal import EXACT
from virmalab.reports.figures import figure, spaced
from virmalab.reports.page import numbers, thinned
from virmalab.study.methods import SettingProblem
from virmalab.study.modules.assembly import cost_of
from virmalab.study.plots import INFEASIBLE, best_by
from virmalab.study.ranking import Ranking, problem_of
from virmalab.study.reuse import WorkCache
from virmalab.study.words import criterion, steps_word

Chart = dict[str, Any]
_MOST_POLICIES, _MOST_POINTS, _MOST_STEPS = 12, 300, 2000
_CYCLES = 3


def policy_charts(results: Ranking, cache: WorkCache) -> list[dict[str, Any]]:
    """For each policy, the course of its best setting beside its best rival's, and its cost against each choice."""
    firsts = results.table.drop_duplicates("policy")
    steps = _steps_shown(results, firsts)
    curves = {row: _curves(problem_of(results, row, cache), steps) for row in firsts.index[:_MOST_POLICIES]}
    return [
        {
            "name": policy,
            "title": spaced(policy),
            "charts": [*_over_time(results, curves, row), *_over_choices(results, row)],
            "note": _note(curves.get(row)),
        }
        for row, policy in firsts["policy"].items()
    ]


def _steps_shown(results: Ranking, firsts: pd.DataFrame) -> int:
    """The horizon, or a few of the longest cycles between actions."""
    count = sum(component.count for component in results.study.component.values())
    cycle = count / max(firsts["action_rate"][firsts["action_rate"] > 0].min(), 1e-9)
    return min(results.study.horizon or ceil(np.nan_to_num(max(_CYCLES * cycle, 20), nan=100)), _MOST_STEPS)


def _curves(problem: SettingProblem, steps: int) -> pd.DataFrame | None:
    if problem.study.replay is None:
        with suppress(TooLargeError), warnings.catch_warnings(action="ignore"):  # The study's run has given them.
            return problem.solve(lambda solution: solution.curves(steps, is_rough=True))
    return None


def _note(curves: pd.DataFrame | None) -> str:
    if curves is None:
        return "Its course over time is not worked out here."
    how = curves.attrs.get("method", EXACT)
    return f"The curves over time are those of its best setting, from the start of the study ({how})."


def _over_time(results: Ranking, curves: dict[int, pd.DataFrame | None], row: int) -> Iterator[Chart]:
    rival = next((one for one in curves if one != row), row)
    shown = {one: own for one in (rival, row) if (own := curves.get(one)) is not None}
    measures = {
        "Cost so far": lambda own: cost_of(own).cumsum(),
        "Failures so far": lambda own: own["failures"].cumsum(),
        "Availability so far, %": lambda own: 100 * own["available"].expanding().mean(),
    }
    for title, measure in measures.items() if row in shown else ():
        places = thinned(len(shown[row]), _MOST_POINTS)
        series = []
        for one, own in shown.items():
            points = {"x": (places + 1).tolist(), "y": numbers(measure(own)[places])}
            style = {"colour": 0} if one == row else {"colour": 6, "dashed": True}
            series.append({"name": spaced(results.table["policy"][one]), **points, **style})
        yield {"title": title, "x": steps_word(results.study.step).capitalize(), "series": series}


def _over_choices(results: Ranking, row: int) -> Iterator[Chart]:
    table = results.table
    column, meaning = criterion(results.study)
    for key in results.settings[row].chosen:
        rows = best_by(table[table["policy"] == table["policy"][row]], key)
        rows = rows.iloc[thinned(len(rows), _MOST_POINTS)]
        is_text = not pd.api.types.is_numeric_dtype(rows[key])
        series = {"x": list(range(len(rows))) if is_text else numbers(rows[key]), "y": numbers(rows[column])}
        yield {
            "title": f"Cost {meaning}, by setting",
            "x": spaced(key).replace(".", ": "),
            "categories": rows[key].tolist() if is_text else None,
            "series": [series | {"colour": 0, "points": True, "line": not is_text}, *_crossed_out(series, rows)],
        }


def front_chart(results: Ranking, rows: pd.DataFrame) -> Chart:
    column, meaning = criterion(results.study)
    front = results.table[results.table["pareto"]].sort_values("failure_rate")
    line = {"name": "None is better in both", "colour": 6, "dashed": True, "steps": True}
    points = [
        {"name": spaced(policy), "colour": place, "points": True, "line": False}
        | {"x": numbers(own["failure_rate"]), "y": numbers(own[column])}
        | {"tips": [f"{policy}: {words}. Cost {figure(cost)}" for words, cost in own[["words", column]].to_numpy()]}
        for place, (policy, own) in enumerate(rows.groupby("policy", sort=False))
    ]
    series = [line | {"x": numbers(front["failure_rate"]), "y": numbers(front[column])}, *points]
    series += _crossed_out({"x": numbers(rows["failure_rate"]), "y": numbers(rows[column])}, rows)
    return {"title": f"Cost {meaning}", "x": f"Failures per {results.study.step}", "series": series, "height": 320}


def _crossed_out(points: dict[str, Any], rows: pd.DataFrame) -> list[dict[str, Any]]:
    marked = {axis: list(compress(values, ~rows["feasible"])) for axis, values in points.items()}
    style = {"name": INFEASIBLE, "colour": 6, "points": True, "line": False, "crossed": True}
    return [{**marked, **style}] if marked["x"] else []
