"""An index of condition, cut into bands that serve as grades."""

import warnings
from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from dbn_engine import DBNError
from virmalab.records.cells import parse_number, texts
from virmalab.records.record_table import RecordTable

_PLACEHOLDERS = {0, -1, -9, -99, -999, -9999, 99, 999, 9999}
_NEAR = 0.1
"""As a share of the range of the values."""
_RARE = 0.01


def parse_cuts(given: Iterable[object] | str | float) -> tuple[float, ...]:
    try:
        cuts = tuple(
            float(parse_number(text, ".")) for text in texts(given if isinstance(given, Iterable) else [given])
        )
    except ValueError:
        raise DBNError(f"the bands are given by the numbers at which to cut, such as 90,80,60, not {given!r}") from None
    if not ((np.diff(cuts) > 0).all() or (np.diff(cuts) < 0).all()):
        raise DBNError(f"the cuts {as_option(cuts)} must be in order, from the best to the worst, and each given once")
    return cuts


def as_option(cuts: Iterable[float]) -> str:
    return ",".join(f"{cut:.15g}" for cut in cuts)


def band_names(cuts: Sequence[float]) -> list[str]:
    """From the lowest up."""
    ends = [f"{cut:.15g}" for cut in sorted(cuts)]
    between = " to " if min(cuts) < 0 else "-"
    return [f"under {ends[0]}", *map(between.join, pairwise(ends)), f"{ends[-1]}+"]


def band_of(values: np.ndarray, cuts: Sequence[float]) -> np.ndarray:
    """The place among `band_names`, or NaN. A band holds its lower end."""
    return np.where(np.isnan(values), np.nan, np.searchsorted(sorted(cuts), values, side="right"))


def placeholder_in(values: np.ndarray) -> float | None:
    """A value such as 0 or 999 that lies beyond all the others, with next to none of them near it."""
    values = values[~np.isnan(values)]
    distinct = np.unique(values)
    for end in _PLACEHOLDERS.intersection(distinct[[0, -1]].tolist() if len(distinct) > 10 else ()):
        others = values[values != end]
        near = np.sum(np.abs(others - end) <= _NEAR * np.ptp(others))
        if near <= _RARE * len(others) and 2 * near < len(values) - len(others):
            return float(end)
    return None


def note_placeholder(table: RecordTable, name: str, values: np.ndarray) -> None:
    if (mark := placeholder_in(values)) is not None:
        rows = np.flatnonzero(values == mark)
        warnings.warn(
            f"{table.cell(name, rows[0])}: {name} is {mark:g} here and in {len(rows) - 1:,} more records, far from "
            f"its usual values. That is taken as it stands; if it means no observation, fit with --missing {mark:g}",
            stacklevel=2,
        )


def example_cuts(values: np.ndarray) -> list[float]:
    """Round numbers, from the lowest up, that give bands of about equal counts."""
    quantiles = np.nanquantile(values, [0.1, 0.3, 0.5, 0.7, 0.9])
    spread = np.ptp(quantiles) or np.nanmax(values) - np.nanmin(values)
    return np.unique(quantiles.round(1 - int(np.floor(np.log10(spread))) - (spread >= 10))).tolist()
