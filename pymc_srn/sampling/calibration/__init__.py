"""Correct conditional moments by particles, where the posterior lies."""
