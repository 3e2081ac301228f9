"""Plots of a study's results."""

from collections.abc import Iterator
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import DBNError
from dbn_engine.internal import COLOURS, INK, MARKERS, Axes, add_legend, axes_for, check_choice, literal
from virmalab.study.modules.assembly import COSTS
from virmalab.study.ranking import Ranking
from virmalab.study.words import criterion

COST_COLOURS = dict(zip(COSTS, (COLOURS[place] for place in (5, 2, 3, 4, 1, 6)), strict=True))
INFEASIBLE = "Does not meet the constraints"


def choice_keys(results: Ranking) -> list[str]:
    return list(dict.fromkeys(key for setting in results.settings for key in setting.chosen))


def best_by(table: pd.DataFrame, key: str) -> pd.DataFrame:
    """For each policy and value of a choice, its best row, in order of the values."""
    rows = table[table[key].notna()].drop_duplicates(["policy", key])
    numbers = pd.to_numeric(rows[key], errors="coerce")
    return rows.assign(**{key: numbers if numbers.notna().all() else rows[key].astype(str)}).sort_values(key)


def plot_cost(results: Ranking, key: str, ax: Axes | None) -> Axes:
    if not choice_keys(results):
        raise DBNError("no policy of this study offers a choice")
    check_choice("key", key, choice_keys(results))
    column, meaning = criterion(results.study)
    ax = axes_for(ax, key, f"Cost {meaning}", "Cost against a setting")
    lines: dict[str, Any] = {}
    for policy, rows, style in _by_policy(best_by(results.table, key)):
        places = rows[key].map(lambda value: literal(value) if isinstance(value, str) else value)
        errors = 2 * rows["std_error"] if rows["std_error"].any() else None
        lines[policy] = ax.errorbar(places, rows[column], errors, **style)
        lines |= _crossed_out(ax, places, rows[column], rows["feasible"])
    return add_legend(ax, list(lines.values()), lines)


def plot_breakdown(results: Ranking, ax: Axes | None) -> Axes:
    rows = results.table.drop_duplicates("policy")
    ax = axes_for(ax, f"Cost per {results.study.step}", "", "What each policy spends, at its best")
    bars = {}
    places, spent = np.arange(len(rows)), np.zeros(len(rows))
    for kind in (kind for kind in COSTS if rows[f"{kind}_cost_rate"].any()):
        costs = rows[f"{kind}_cost_rate"].to_numpy()
        bars[kind] = ax.barh(places, costs, 0.65, spent, color=COST_COLOURS[kind], edgecolor="white")
        spent = spent + costs
    ax.set_yticks(places, [literal(policy) for policy in rows["policy"]])
    ax.invert_yaxis()
    return add_legend(ax, list(bars.values()), bars)


def plot_pareto(results: Ranking, ax: Axes | None) -> Axes:
    column, meaning = criterion(results.study)
    table = results.table
    ax = axes_for(ax, f"Failures per {results.study.step}", f"Cost {meaning}", "Cost against failures")
    front = table[table["pareto"]].sort_values("failure_rate")
    line = ax.step(front["failure_rate"], front[column], where="post", color=INK, linewidth=1, zorder=1)
    points = {policy: ax.scatter(own["failure_rate"], own[column], **style) for policy, own, style in _by_policy(table)}
    points |= _crossed_out(ax, table["failure_rate"], table[column], table["feasible"])
    return add_legend(ax, [*points.values(), *line], [*points, "Pareto front"])


def _by_policy(table: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]:
    for (policy, rows), colour, marker in zip(table.groupby("policy", sort=False), cycle(COLOURS), cycle(MARKERS)):
        yield policy, rows, {"color": colour, "marker": marker}


def _crossed_out(ax: Axes, across: pd.Series, up: pd.Series, is_feasible: pd.Series) -> dict[str, Any]:
    if is_feasible.all():
        return {}
    return {INFEASIBLE: ax.scatter(across[~is_feasible], up[~is_feasible], 90, INK, marker="x", zorder=3)}
