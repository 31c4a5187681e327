"""One run from start to end, its folder and its tracking."""
