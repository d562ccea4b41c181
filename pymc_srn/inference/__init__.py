"""Everything that knows PyMC: the distribution, its samplers and their results."""
