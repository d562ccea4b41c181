"""Reactions, rate laws, and their text and SBML forms."""
