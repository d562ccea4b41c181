"""The likelihood of a single channel whose briefest intervals are missed."""
