"""A linear correction with a few coefficients shared by all rare classes."""
