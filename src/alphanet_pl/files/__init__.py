"""Users' files and objects to a bundle, and a head back into a checkpoint."""
