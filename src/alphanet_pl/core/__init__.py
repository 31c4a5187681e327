"""The values that all other packages work with: samples, heads, classes, tasks and bundles."""
