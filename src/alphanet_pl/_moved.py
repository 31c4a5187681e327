"""Former module paths, which pickles and scripts for earlier releases still name."""

import importlib
import sys
from types import ModuleType
from typing import Any

_NEW_PATHS = {
    "alphanet_pl.bundle.classes": "alphanet_pl.core.classes",
    "alphanet_pl.bundle.storage": "alphanet_pl.core.storage",
    "alphanet_pl.inputs.descriptions": "alphanet_pl.adapters.labels.descriptions",
    "alphanet_pl.inputs.extracted": "alphanet_pl.adapters.objects.extracted",
}


class _MovedModule(ModuleType):
    """A module that looks its names up at the new path, which is imported on first use."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(importlib.import_module(_NEW_PATHS[self.__name__]), name)


def register_moved_modules() -> None:
    """Let `pickle` import each former path and its package."""
    for path in _NEW_PATHS:
        package = path.rpartition(".")[0]
        sys.modules.setdefault(package, ModuleType(package)).__path__ = []
        sys.modules.setdefault(path, _MovedModule(path))
