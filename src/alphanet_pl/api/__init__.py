"""The public functions and classes, which are imported lazily."""

from typing import Any


def __getattr__(name: str) -> Any:
    """Find `Correction` here, where pickles in format 1 look for it."""
    if name == "Correction":
        from alphanet_pl.api.correction import Correction

        return Correction
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
