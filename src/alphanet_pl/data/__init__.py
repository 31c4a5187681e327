"""From users' files to a checked bundle, and from a bundle to training batches."""
