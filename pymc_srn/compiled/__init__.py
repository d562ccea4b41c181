"""The runtime of the kernels, on numba."""
