"""The runtime of the kernels, on numba."""

from pymc_srn.compiled.safe_compilation import hold_signals_while_compiling

hold_signals_while_compiling()
