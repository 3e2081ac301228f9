"""The warning that a distribution has been cut short."""

import inspect
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from dbn_engine.errors import TailWarning

_ENGINE = ("dbn_engine", "inference")
_is_deliberate = ContextVar("is_deliberate", default=False)


def warn_of_tail(message: str, stacklevel: int) -> None:
    if not _is_deliberate.get():
        warnings.warn(message, TailWarning, stacklevel=stacklevel + 1)


def callers_level() -> int:
    """The `stacklevel` at which the function that asks would warn of the line that called into the engine."""
    packages = (frame.f_globals.get("__package__") or "" for frame, _ in traceback.walk_stack(inspect.currentframe()))
    return next((level for level, name in enumerate(packages) if name.partition(".")[0] not in _ENGINE), 1)


@contextmanager
def deliberate_cap() -> Iterator[None]:
    """For a cut that changes no result, or is reported another way. A filter would silence other threads too."""
    token = _is_deliberate.set(True)
    try:
        yield
    finally:
        _is_deliberate.reset(token)
