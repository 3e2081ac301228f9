"""What all plots share. matplotlib loads only when one is made."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

COLOURS = ("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#555f69", "#f0e442")
"""After Okabe and Ito: readers with any common colour blindness tell them apart."""
INK = "#22282e"
MARKERS = "os^DvPX*"


def axes_for(ax: Axes | None, x: object, y: object, title: object = "") -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(7.5, 4.2), layout="constrained")[1]
    ax.set(xlabel=literal(x), ylabel=literal(y))
    ax.set_title(literal(title), loc="left", fontweight="bold")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: object) -> str:
    """matplotlib would read what stands between dollar signs as a formula."""
    return str(text).replace("$", r"\$")


def add_legend(ax: Axes, handles: Sequence[Any], names: Iterable[object]) -> Axes:
    """Beside the plot, where it hides nothing."""
    ax.legend(handles, [literal(name) for name in names], frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax
