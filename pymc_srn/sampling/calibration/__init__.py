"""A smooth surrogate for a noisy likelihood."""
