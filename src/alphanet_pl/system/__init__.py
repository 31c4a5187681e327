"""Atomic writes, locks, the cache, devices and the matrix product."""
