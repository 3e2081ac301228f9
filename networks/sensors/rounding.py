"""Lays the records of histories on a grid of steps."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from dbn_engine.internal import DEFAULT_MEMORY
from inference.internal import require_steps, usual_gap
from networks.steps import calendar_step
from networks.time_units import step_length

_MOST_ERROR, _MOST_MERGED = 0.03, 0.05
"""What rounding to the default step may cost: shares of the mean life, and of the records."""
_QUICK_STEPS, _MOST_STEPS_A_RECORD = 1000, 20


def in_steps(
    records: pd.DataFrame, step: Any, is_dated: bool, is_averaged: bool, first_ages: np.ndarray
) -> tuple[float, pd.Series]:
    """The length of a step, and each record's number of steps since its unit was new.

    A unit that is first seen failed counts from that record, since nothing tells when it failed.
    """
    owner = records["owner"].to_numpy()
    ages = (records["time"] - records.groupby("owner")["time"].transform("min")).to_numpy()
    length = step_length(_suitable_step(owner, ages, is_dated) if step is None else step, "day" if is_dated else None)
    length = int(length) if length % 1 == 0 else length
    is_last = np.diff(owner, append=-1) != 0
    is_found_failed = (records["ends"].to_numpy() & (ages == 0))[is_last]
    steps = _rounded(ages, length) + _rounded(np.where(is_found_failed, 0, first_ages), length)[owner]
    require_steps(steps[is_last] + 1, DEFAULT_MEMORY, "give a longer step")
    if (merged := _repeats(owner, steps)) and (step is None or not is_averaged):
        fate = "are averaged" if is_averaged else "only the last in each step is used"
        warnings.warn(
            f"{merged:,} of {len(ages):,} records share a step of {length:g} with an earlier one, and {fate}; "
            "a shorter step keeps apart those with different times",
            stacklevel=3,
        )
    if abs(bias := _errors(ages[is_last], length).sum()) > _MOST_ERROR:
        warnings.warn(
            f"rounding to a step of {length:g} changes the histories' mean length by {bias:+.0%}; give a shorter step",
            stacklevel=3,
        )
    return length, pd.Series(steps.astype(np.int64), records.index)


def _rounded(ages: np.ndarray, step: float) -> np.ndarray:
    """To the nearest step. A time halfway between two goes the same way in any unit of time."""
    return np.floor(np.round(ages / step, 6) + 0.5)


def _repeats(owner: np.ndarray, values: np.ndarray) -> int:
    return int(((np.diff(values) == 0) & (np.diff(owner) == 0)).sum())


def _errors(lives: np.ndarray, step: float) -> np.ndarray:
    """What rounding adds to each life, as a share of them all."""
    return (_rounded(lives, step) * step - lives) / (lives.sum() or 1)


def _suitable_step(owner: np.ndarray, ages: np.ndarray, is_dated: bool) -> float:
    """The usual gap. Off a regular grid it is doubled to keep the work quick, or halved to keep records and lives."""
    step = usual_gap(owner, ages) or 1
    lives = ages[np.diff(owner, append=-1) != 0]
    if np.allclose(ages / step, _rounded(ages, step), rtol=0, atol=1e-3):
        return step
    if is_dated:
        step = calendar_step(step) or step
    while lives.max() > _QUICK_STEPS * step and lives.sum() > _MOST_STEPS_A_RECORD * len(ages) * step:
        step *= 2
    allowed = _repeats(owner, ages) + max(1, _MOST_MERGED * len(ages))
    while np.abs(_errors(lives, step)).sum() > _MOST_ERROR or (
        _repeats(owner, _rounded(ages, step)) > allowed and 2 * lives.max() <= _QUICK_STEPS * step
    ):
        step /= 2
    return step
