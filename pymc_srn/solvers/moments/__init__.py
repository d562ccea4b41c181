"""Projection by the conditional moments of the dropped species."""
