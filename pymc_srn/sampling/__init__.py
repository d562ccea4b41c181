"""`sample`: find the modes, fit a proposal, draw, measure the error, and report."""
