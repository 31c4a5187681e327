"""Fix a trained classifier's rare classes. Only the names in `__all__` are public."""

from typing import TYPE_CHECKING, Any

from alphanet_pl.system.errors import InputError

if TYPE_CHECKING:
    from alphanet_pl.api.correction import Correction, correct, load

__all__ = ["Correction", "InputError", "correct", "load"]


def __getattr__(name: str) -> Any:
    if name in __all__:
        from alphanet_pl.api import correction

        return getattr(correction, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
