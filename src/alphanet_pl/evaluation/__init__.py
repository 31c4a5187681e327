"""Metrics of a head. Nothing here depends on the method that made the head."""
