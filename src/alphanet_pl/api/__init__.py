"""The public surface, imported lazily."""

from typing import Any


def __getattr__(name: str) -> Any:
    """A `Correction` that was pickled in format 1 names this module."""
    if name == "Correction":
        from alphanet_pl.api.correction import Correction

        return Correction
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
