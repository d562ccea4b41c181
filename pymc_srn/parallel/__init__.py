"""Threads and clusters."""
