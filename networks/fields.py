"""Checks the fields of frozen models, and puts them into their standard form."""

from dataclasses import fields
from typing import Any

import numpy as np

from dbn_engine import ModelError
from dbn_engine.internal import as_floats


def shaped(name: str, given: Any, *shape: int) -> np.ndarray:
    """The array in this shape, from one that may leave out the axes of length 1."""
    values = as_floats(given, name)
    if [size for size in values.shape if size != 1] != [size for size in shape if size != 1]:
        raise ModelError(f"{name} has shape {values.shape}, but this model needs {shape}")
    if not np.isfinite(values).all():
        raise ModelError(f"{name} must be finite")
    return values.reshape(shape)


def settle(model: object, **values: Any) -> None:
    for name, value in values.items():
        object.__setattr__(model, name, value)


def settle_array(model: object, name: str, *shape: int, default: Any = None) -> None:
    """Put a field into this shape. The default stands in for None."""
    given = getattr(model, name)
    settle(model, **{name: shaped(name, default if given is None else given, *shape)})


def fields_of(model: object, kind: Any) -> dict[str, Any]:
    """The values of those fields that this dataclass declares or inherits."""
    return {field.name: getattr(model, field.name) for field in fields(kind)}
