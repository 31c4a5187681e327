"""From a method's name to its settings, and from those to its code."""

import pkgutil
from collections.abc import Callable, Mapping
from typing import Any

from alphanet_pl.methods.method import MethodSettings
from alphanet_pl.methods.settings import METHODS
from alphanet_pl.system.errors import InputError, listed

# Settings that stand at the top level of the command line, for every method that has them.
SHARED_KEYS = frozenset({"k", "rho", "metric", "epochs", "batch_size", "score_scale"})


def method_settings(name: str, values: Mapping[str, Any], prefix: str = "") -> MethodSettings:
    if name not in METHODS:
        raise InputError(f"There is no method={name}. Choose from: {listed(METHODS)}.")
    return METHODS[name].parse(values, prefix, SHARED_KEYS)


def method_from_config(values: Mapping[str, Any], top_level: Mapping[str, Any]) -> MethodSettings:
    """The `method` group of a composed config, with the top-level keys that the method has."""
    own = dict(values)
    name = str(own.pop("name", None))
    fields = METHODS[name].model_fields if name in METHODS else {}
    shared = {key: top_level[key] for key in SHARED_KEYS if key in fields}
    return method_settings(name, shared | own, "method.")


def method_function(settings: MethodSettings) -> Callable[[Any, Any], Any]:
    return pkgutil.resolve_name(settings.function)
