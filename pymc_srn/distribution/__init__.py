"""`ReactionProcess`, and the step method that PyMC chooses for it."""
