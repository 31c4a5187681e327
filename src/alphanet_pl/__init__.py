"""Fix a trained classifier's rare classes.

The names in `__all__` and `alphanet_pl.sklearn.LongTailClassifier` are public; nothing else is.
"""

import importlib
from typing import TYPE_CHECKING, Any

from alphanet_pl._moved import register_moved_modules
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.warning import CorrectionWarning

if TYPE_CHECKING:
    from alphanet_pl.api.comparison import compare
    from alphanet_pl.api.correction import Correction, correct, load
    from alphanet_pl.api.extraction import extract
    from alphanet_pl.api.from_scores import correct_scores
    from alphanet_pl.api.lightning import AlphaNet, CachedFeatures
    from alphanet_pl.api.models import correct_model
    from alphanet_pl.core.head import Head
    from alphanet_pl.methods.interface import Fit, Problem
    from alphanet_pl.methods.method import MethodSettings

__all__ = [
    "AlphaNet",
    "CachedFeatures",
    "Correction",
    "CorrectionWarning",
    "Fit",
    "Head",
    "InputError",
    "MethodSettings",
    "Problem",
    "compare",
    "correct",
    "correct_model",
    "correct_scores",
    "extract",
    "load",
]

_MODULES = {
    "AlphaNet": "api.lightning",
    "CachedFeatures": "api.lightning",
    "Correction": "api.correction",
    "Fit": "methods.interface",
    "Head": "core.head",
    "MethodSettings": "methods.method",
    "Problem": "methods.interface",
    "compare": "api.comparison",
    "correct": "api.correction",
    "correct_model": "api.models",
    "correct_scores": "api.from_scores",
    "extract": "api.extraction",
    "load": "api.correction",
}

register_moved_modules()


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
    if name == "sklearn":
        return importlib.import_module(f"{__name__}.sklearn")
    if name == "__version__":
        from importlib.metadata import version

        return version("alphanet-pl")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
