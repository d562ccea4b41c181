"""A network with its records, and what a solver is asked about them."""
