"""Trajectories and snapshots, and reading and writing them."""
