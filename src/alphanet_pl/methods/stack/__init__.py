"""A head for all classes: several linear heads, mixed by their held-out scores."""
