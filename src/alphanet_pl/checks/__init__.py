"""Checks for problems in a bundle: leaks, copies and label offsets."""
