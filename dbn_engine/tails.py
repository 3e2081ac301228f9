"""The warning that a distribution has been cut short."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from dbn_engine.errors import TailWarning

_is_deliberate = ContextVar("is_deliberate", default=False)


def warn_of_tail(message: str, stacklevel: int) -> None:
    if not _is_deliberate.get():
        warnings.warn(message, TailWarning, stacklevel=stacklevel + 1)


@contextmanager
def deliberate_cap() -> Iterator[None]:
    """For a cut that changes no result, or is reported another way. A filter would silence other threads too."""
    token = _is_deliberate.set(True)
    try:
        yield
    finally:
        _is_deliberate.reset(token)
