"""A linear head out of a checkpoint, an estimator or a live model, and back into it."""
