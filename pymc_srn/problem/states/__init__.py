"""Sets of states, and the distributions from which a network starts."""
