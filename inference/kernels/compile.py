"""How the kernels are compiled."""

import atexit
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from numba import njit
from numba.core.compiler_lock import global_compiler_lock

from inference.kernels.cache import cache_for
from inference.kernels.threads import in_threads


def _cached(**options: Any) -> Callable[[Any], Any]:
    def compiled(function: Any) -> Any:
        dispatcher = njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
        dispatcher.compile = partial(_compile_aside, dispatcher.compile)
        with suppress(RuntimeError, OSError):  # With nowhere to write, each process compiles for itself.
            dispatcher._cache = cache_for(function)
        return dispatcher

    return compiled


def _compile_aside(compile_for: Callable[[Any], Any], signature: Any) -> Any:
    """In another thread, since a KeyboardInterrupt inside LLVM's callbacks is lost and leaves the kernel broken."""
    if global_compiler_lock.is_locked():
        return compile_for(signature)
    return in_threads([partial(compile_for, signature)], 1)[0]


@atexit.register
def _let_compilation_end() -> None:
    """LLVM crashes if the process is taken down around it."""
    with global_compiler_lock:
        pass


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
