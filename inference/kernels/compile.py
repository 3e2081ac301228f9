"""How the kernels are compiled."""

from numba import njit

# No kernel allocates, and reference counts would cost more than a small step does.
kernel = njit(cache=True, nogil=True, error_model="numpy", _nrt=False)
inlined = njit(error_model="numpy", _nrt=False, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)
# For a large function with one caller, which would otherwise be optimised twice.
pasted = njit(inline="always")

# For one with several callers, in a kernel whose time goes to arithmetic rather than to calls.
helper = njit(error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)

# For one that allocates, and whose sums may be taken in any order.
vectorised = njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz"})
