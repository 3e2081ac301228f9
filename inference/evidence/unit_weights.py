"""How many units each one counts as in learning."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine import EvidenceError
from inference.evidence.columns import aligned, as_frame, as_numbers, column_of, is_frame
from inference.evidence.fleet import Fleet, Tempered
from inference.evidence.keys import frame_keys
from inference.evidence.timeline import Timeline


def with_weights(fleet: Fleet, weights: Any, evidence: Any, keys: tuple[str | None, str | None], static: bool) -> Fleet:
    """`keys` name the unit and the time. In a `static` network, rows that have neither are each a unit."""
    while isinstance(evidence, Tempered):
        evidence = evidence.evidence
    frame = as_frame(evidence) if is_frame(evidence) else None
    has_cases = static and fleet.timeline.units is None and fleet.timeline.time_name is None
    if has_cases:
        cases = pd.RangeIndex(fleet.timeline.size) if frame is None else frame.index
        fleet = replace(fleet, timeline=Timeline.of_steps(np.ones(len(cases)), cases))
    units = pd.RangeIndex(1) if fleet.timeline.units is None else fleet.timeline.units
    if isinstance(weights, str):
        if frame is None:
            raise EvidenceError("weights= can name a column only where the evidence is a DataFrame")
        column = column_of(frame, weights, "the evidence")
        weights = column.to_numpy() if has_cases else _by_unit(column, frame_keys(frame, *keys)[0])
    weights = pd.Series(weights) if isinstance(weights, Mapping) else weights
    if np.size(weights) != len(units):
        raise EvidenceError(f"weights= needs one number for each of the {len(units):,} units, not {np.size(weights):,}")
    numbers = as_numbers(aligned(units=pd.Series(0, units), weights=weights)["weights"])
    if not (numbers >= 0).all() or not numbers.any():
        raise EvidenceError("weights must be numbers of 0 or more, with none missing and not all 0")
    return replace(fleet, weights=np.array(numbers, dtype=float))


def _by_unit(column: pd.Series, units: pd.Series | None) -> np.ndarray:
    """In the order in which the units first appear, which is the fleet's."""
    owner, names = pd.factorize(np.zeros(len(column)) if units is None else units)
    groups = pd.Series(column.array).groupby(owner)
    if (varies := groups.nunique(dropna=False).to_numpy() > 1).any():
        whose = "the one unit" if units is None else f"unit {names.tolist()[varies.argmax()]!r}"
        raise EvidenceError(f"the column {column.name!r} must have one weight for each unit, but {whose} has several")
    return groups.first().to_numpy()
