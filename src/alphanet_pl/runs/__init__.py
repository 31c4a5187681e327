"""A run from start to end, its folder, sweeps and tracking."""
