"""The likelihood and the hidden species, given the rates."""
