"""Numba kernels over flat arrays, and the code that allocates for them."""
