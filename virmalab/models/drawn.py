"""Answers of a duration model that allow for the errors of its fit."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
import pandas as pd

from dbn_engine.internal import deliberate_cap
from inference import RemainingLife
from inference.internal import mixture_of
from networks import DurationModel, Inspections
from networks.internal import DRAWS

Answer = TypeVar("Answer")


def remaining_life(model: DurationModel, inspections: Inspections, at: str) -> RemainingLife:
    return mixture_of(_answers(model, lambda one: one.remaining_life(inspections, at=at)))


def probabilities(model: DurationModel, inspections: Inspections, at: str) -> np.ndarray:
    """By answer and state."""
    tables: list[pd.DataFrame] = list(_answers(model, lambda one: one.probabilities(inspections, at=at)))
    return np.mean(tables, axis=0)


def _answers(model: DurationModel, ask: Callable[[DurationModel], Answer]) -> Iterator[Answer]:
    """Where the errors are too small to matter, the model's own alone."""
    if model.errors is None or not model.errors.widens:
        yield ask(model)
        return
    for draw in model.draws(DRAWS):
        with deliberate_cap():  # A draw's tail may be cut where the model's is not. The answer's method says so.
            answer = ask(draw)
        yield answer
