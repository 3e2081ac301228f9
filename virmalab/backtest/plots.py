"""What was predicted against what came true."""

from math import ceil
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from virmalab.models.moments import shown_span
from virmalab.reports.page import thinned

_PREDICTED, _TRUE = "#0072B2", "#222222"
_MOST_UNITS, _ACROSS = 12, 4


def plot_predictions(predictions: pd.DataFrame, title: str) -> Figure:
    """A panel for each of up to twelve units, from the shortest life to the longest; or one for all last records."""
    if not predictions["unit"].duplicated().any():
        figure = Figure((9, 4.5), layout="constrained")
        ordered = predictions.sort_values("truth")
        axes = _draw(figure.subplots(), np.arange(len(ordered)) + 1, ordered, ".")
        axes.set(xlabel="Units, in order of true remaining life")
    else:
        lives = predictions.groupby("unit")["life"].first().sort_values()
        shown = lives.index[thinned(len(lives), _MOST_UNITS)]
        across, down = min(len(shown), _ACROSS), ceil(len(shown) / _ACROSS)
        figure = Figure((max(3 * across, 6), 2.4 * down + 1.2), layout="constrained")
        for place, unit in enumerate(shown, 1):
            own = predictions[predictions["unit"] == unit]
            axes = _draw(figure.add_subplot(down, across, place), own["age"], own, "-")
            axes.set_title(f"Unit {unit}", fontsize="medium", parse_math=False)
        figure.supxlabel("Age")
    figure.suptitle(title, x=0.01, ha="left", fontweight="bold")
    figure.supylabel("Remaining life")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False)
    return figure


def _draw(axes: Any, places: Any, rows: pd.DataFrame, style: str) -> Any:
    axes.fill_between(places, rows["q05"], rows["q95"], color=_PREDICTED, alpha=0.2, linewidth=0, label="90% band")
    axes.plot(places, rows["mean"], style, color=_PREDICTED, label="Predicted")
    axes.plot(places, rows["truth"], "--", color=_TRUE, linewidth=1, label="True")
    axes.set_ylim(bottom=0)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def plot_calibration(groups: pd.DataFrame, title: str, time_unit: str | None) -> Figure:
    """The share that failed against the forecast risk, at each horizon."""
    figure = Figure((5.5, 5), layout="constrained")
    axes = figure.subplots()
    axes.axline((0, 0), slope=1, color=_TRUE, linestyle="--", linewidth=1)
    for ahead, own in groups.groupby("ahead"):
        axes.plot(own["expected"], own["observed"], "o-", label=f"Within {shown_span(ahead, time_unit)}")
    axes.set(xlabel="Forecast risk", ylabel="Share that failed", xlim=(0, None), ylim=(0, None))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.suptitle(title, x=0.01, ha="left", fontweight="bold")
    return figure
