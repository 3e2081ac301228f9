"""Checks on the arguments of queries."""

from numbers import Real
from typing import Any

import numpy as np

from dbn_engine import EvidenceError


def whole_number(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Real) or float(value) % 1 != 0 or float(value) < least:
        raise EvidenceError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(float(value))


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise EvidenceError(f"seed must be a whole number of at least 0, or a numpy Generator, not {seed!r}") from None


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise EvidenceError(f"a level must be above 0 and below 1, not {level!r}")
