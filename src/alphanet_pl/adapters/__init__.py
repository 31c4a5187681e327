"""Adapters between users' files, tables, estimators or models and the core values."""
