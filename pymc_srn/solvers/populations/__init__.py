"""The exact likelihood of populations, whose individuals were each read once."""
