"""File formats, read without running anything that a file holds."""
