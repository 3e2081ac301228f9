"""How the kernels are compiled, and where they are cached."""

import os
import stat
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from tempfile import gettempdir
from typing import Any

from numba import config, njit
from numba.core.caching import FunctionCache


class _Cache(FunctionCache):
    def save_overload(self, *arguments: Any) -> None:
        """A full disk costs the next process a compilation, and this one nothing."""
        with suppress(OSError):
            super().save_overload(*arguments)


def _cached(**options: Any) -> Callable[[Any], Any]:
    def compiled(function: Any) -> Any:
        dispatcher = njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
        with suppress(RuntimeError, OSError):  # With nowhere to write, each process compiles for itself.
            dispatcher._cache = _cache_of(function)
        return dispatcher

    return compiled


def _cache_of(function: Any) -> _Cache:
    """Numba tries NUMBA_CACHE_DIR, the installation and the user's cache. After them comes a temporary folder."""
    try:
        return _Cache(function)
    except RuntimeError:
        chosen, config.CACHE_DIR = config.CACHE_DIR, _private_folder()
        try:
            return _Cache(function)
        finally:
            config.CACHE_DIR = chosen


def _private_folder() -> str:
    """A cache holds code, so no other user may be able to write to it."""
    user = os.getuid() if hasattr(os, "getuid") else None
    folder = Path(gettempdir(), f"dbn-engine-{user}")
    folder.mkdir(0o700, exist_ok=True)
    status = folder.lstat()
    if user is None or status.st_uid != user or not stat.S_ISDIR(status.st_mode) or status.st_mode & 0o077:
        raise PermissionError(folder)
    return str(folder)


# Reference counts would cost more than a small step does, so most kernels allocate nothing.
kernel = _cached(_nrt=False)
allocating = _cached()
# For one that allocates, and whose sums may be taken in any order.
vectorised = _cached(fastmath={"reassoc", "contract", "nsz"})

_INNER = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
inlined = njit(_nrt=False, forceinline=True, **_INNER)
inlined_allocating = njit(forceinline=True, **_INNER)
# For one with several callers, in a kernel whose time goes to arithmetic rather than to calls.
helper = njit(_nrt=False, **_INNER)
# For a large function with one caller, which would otherwise be optimised twice.
pasted = njit(inline="always")
