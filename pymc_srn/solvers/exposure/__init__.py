"""The exact solver for readings that are means over an exposure, as a camera's frames are."""
