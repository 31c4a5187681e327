"""Trained networks and the data sets that they read, from which bundles are extracted."""
