"""Ways to turn a bundle into a new linear classifier."""
