"""The plan that gives each block a solver, and the likelihood that joins them."""
