"""Plots of beliefs and of remaining life."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError
from dbn_engine.internal import COLOURS, Axes, add_legend, axes_for, check_choice, literal, suggest

if TYPE_CHECKING:
    from inference.results.remaining_life import RemainingLife

_NORMAL_Q95 = 1.6448536269514722
_SHOWN_MASS = 0.999
_COOL_TO_WARM, _FIRST_TAKEN = (0, 5, 2, 7, 1, 3, 4, 6), (0, 3, 1, 5, 7, 2, 4, 6)
"""Labels mostly go from good to bad, and so do their colours."""


def of_unit(answers: Any, unit: Any) -> Any:
    """One unit's rows of a table that is indexed by unit and time."""
    if answers.index.nlevels == 1:
        if unit is not None:
            raise EvidenceError("these answers are of a single unit, so leave out unit=")
        return answers
    return answers.xs(_chosen(answers.index.unique(0), unit), level=0)


def _chosen(units: pd.Index, unit: Any) -> Any:
    if unit is None and len(units) > 1:
        raise EvidenceError(f"there are {len(units):,} to choose from; name one with unit=, such as {units[0]!r}")
    if unit is not None and unit not in units:
        raise EvidenceError(f"there is no unit {unit!r}; {suggest(unit, units)}")
    return units[0] if unit is None else unit


def plot_belief(answer: Any, name: object, is_continuous: bool, ax: Axes | None) -> Axes:
    if isinstance(answer, pd.Series):
        ax = axes_for(ax, answer.index.name, "Expected value", name)
        ax.plot(answer.index, answer, color=COLOURS[0])
        return ax
    return (_normal if is_continuous else _stacked if answer.shape[1] <= len(COLOURS) else _shaded)(answer, name, ax)


def _stacked(probabilities: pd.DataFrame, name: object, ax: Axes | None) -> Axes:
    ax = axes_for(ax, probabilities.index.name, "Probability", name)
    colours = [COLOURS[place] for place in _COOL_TO_WARM if place in _FIRST_TAKEN[: probabilities.shape[1]]]
    heights = probabilities.to_numpy().T
    bands = ax.stackplot(probabilities.index, heights, colors=colours, edgecolor="white", linewidth=0.6)
    ax.margins(0)
    return add_legend(ax, bands[::-1], probabilities.columns[::-1])


def _shaded(probabilities: pd.DataFrame, name: object, ax: Axes | None) -> Axes:
    ax, places = axes_for(ax, probabilities.index.name, "Value", name), np.arange(probabilities.shape[1])
    shades = probabilities.to_numpy().T
    cells = ax.pcolormesh(probabilities.index, places, shades, cmap="Blues", vmin=0, rasterized=True)
    ticks = places[:: -(-len(places) // 10)]
    ax.set_yticks(ticks, [literal(label) for label in probabilities.columns[ticks]])
    ax.figure.colorbar(cells, ax=ax, label="Probability")
    return ax


def _normal(moments: pd.DataFrame, name: object, ax: Axes | None) -> Axes:
    ax = axes_for(ax, moments.index.name, "Mean, with its 90% band", name)
    means, variances = (pd.DataFrame(moments[kind]) for kind in ("mean", "variance"))
    for place, (mean, spread) in enumerate(zip(means.to_numpy().T, np.sqrt(variances.to_numpy().T), strict=True)):
        colour, width = COLOURS[place % len(COLOURS)], _NORMAL_Q95 * spread
        ax.fill_between(moments.index, mean - width, mean + width, color=colour, alpha=0.2, linewidth=0)
        ax.plot(moments.index, mean, color=colour)
    return add_legend(ax, ax.lines[-means.shape[1] :], means.columns) if means.shape[1] > 1 else ax


def _is_over_time(labels: pd.Index) -> bool:
    """Whether they are the steps of a single unit."""
    return labels.nlevels == 1 and (labels.name in ("step", "time") or labels.dtype.kind in "fM")


def plot_life(life: RemainingLife, kind: str, unit: Any, ax: Axes | None) -> Axes:
    check_choice("kind", kind, ("density", "distribution"))
    probabilities, title = life.probabilities, "Remaining life"
    if life.units is not None and not _is_over_time(life.units):
        unit = _chosen(life.units.unique(0), unit)
        probabilities, title = probabilities.loc[unit], f"{title} of {unit}"
    if isinstance(probabilities, pd.DataFrame):
        probabilities = probabilities.iloc[-1]
    if (beyond := 1 - probabilities.sum()) > 1 - _SHOWN_MASS:
        title += f" ({beyond:.1%} lies beyond)"
    shown = probabilities.iloc[: np.searchsorted(probabilities.cumsum(), _SHOWN_MASS * probabilities.sum()) + 2]
    if kind == "density":
        ax = axes_for(ax, "Time from now", "Probability per unit of time", title)
        edges = np.append(shown.index, shown.index[-1] + life.step) - life.step / 2
        ax.stairs(shown / life.step, edges, fill=True, color=COLOURS[0], alpha=0.75)
    else:
        ax = axes_for(ax, "Time from now", "Probability of failure by then", title)
        ax.step(shown.index, shown.cumsum(), where="post", color=COLOURS[0])
        ax.set_ylim(0, 1.02)
    return ax


def plot_fan(life: RemainingLife, unit: Any, ax: Axes | None) -> Axes:
    if life.units is None or (life.units.nlevels == 1 and not _is_over_time(life.units)):
        raise EvidenceError('a fan needs a distribution at several times; ask for the remaining life with at="every"')
    fan = of_unit(pd.DataFrame({level: life.quantile(level) for level in (0.05, 0.25, 0.5, 0.75, 0.95)}), unit)
    ax = axes_for(ax, fan.index.name, "Remaining life", "Remaining life" + f" of {unit}" * (unit is not None))
    bands = [
        ax.fill_between(fan.index, fan[low], fan[high], color=COLOURS[0], alpha=alpha, linewidth=0)
        for low, high, alpha in ((0.25, 0.75, 0.35), (0.05, 0.95, 0.15))
    ]
    lines = ax.plot(fan.index, fan[0.5], color=COLOURS[0])
    ax.set_ylim(bottom=0)
    return add_legend(ax, [*lines, *bands], ["Median", "50%", "90%"])
