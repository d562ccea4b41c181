"""Rate laws and readings, as programs that kernels interpret."""
