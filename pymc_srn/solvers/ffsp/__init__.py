"""The filtered finite state projection (FFSP)."""
