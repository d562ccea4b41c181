"""Questions at given rates, with no PyMC model."""
