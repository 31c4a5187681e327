"""Finding a method's settings class by its name, and the function that fits it."""

import logging
import pkgutil
import sys
from collections.abc import Callable, Mapping
from functools import cache
from importlib.metadata import entry_points
from typing import Any

from alphanet_pl.methods.alphanet_settings import AlphaNetSettings
from alphanet_pl.methods.built_in import METHODS
from alphanet_pl.methods.method import MethodSettings
from alphanet_pl.methods.user_methods import UserMethodSettings, user_method
from alphanet_pl.system.errors import InputError, listed
from alphanet_pl.system.settings import TARGET

log = logging.getLogger(__name__)

ENTRY_POINTS = "alphanet_pl.methods"
# These are top-level config keys, which apply to every method that has a setting of that name.
SHARED_KEYS = frozenset({"k", "rho", "metric", "epochs", "batch_size", "score_scale"})


def installed_targets() -> Mapping[str, str]:
    """List the methods that other packages declare, by name. None of them is imported."""
    return _installed_targets(tuple(sys.path))


@cache
def _installed_targets(search_path: tuple[str, ...]) -> dict[str, str]:
    declared = entry_points(group=ENTRY_POINTS)
    return dict(sorted((each.name, each.value.partition("[")[0].strip()) for each in declared))


def all_methods() -> dict[str, type[MethodSettings]]:
    """List the built-in methods, then the installed ones that can be loaded."""
    found = dict(METHODS)
    for name, target in installed_targets().items():
        try:
            found[name] = user_method(target, name)
        except InputError as error:
            log.warning(f"The installed method {name} is left out. {error}")
    return found


def method_class(method: object) -> type[MethodSettings]:
    """Find the settings class for a name, a dotted path, or the user's function or class."""
    if not isinstance(method, str):
        built_in = (kind for kind in METHODS.values() if kind is method)
        return next(built_in, None) or user_method(method)
    if method in METHODS:
        return METHODS[method]
    installed = installed_targets()
    if method in installed:
        return user_method(installed[method], method)
    if "." in method or ":" in method:
        return user_method(method)
    names = listed([*METHODS, *installed], 30)
    raise InputError(f"There is no method={method}. Choose from: {names}.")


def method_settings(method: object, values: Mapping[str, Any], prefix: str = "") -> MethodSettings:
    """Check `values` as that method's settings. Error messages put `prefix` before each key."""
    return _parsed(method_class(method), values, prefix)


def configured_class(values: Mapping[str, Any]) -> type[MethodSettings]:
    """Find the method that the `method` group of a composed config names."""
    name, target = values.get("name"), values.get(TARGET)
    if target is None:
        return method_class(str(name))
    if name in METHODS:
        raise InputError(
            f"method._target_={target} is mixed with the settings of method={name}. Leave "
            f"method={name} out, or give your method a file method/NAME.yaml and a name of its own."
        )
    return user_method(str(target), None if name is None else str(name))


def method_from_config(values: Mapping[str, Any], top_level: Mapping[str, Any]) -> MethodSettings:
    """Check the `method` group of a composed config, together with the top-level keys it uses."""
    kind = configured_class(values)
    shared = {key: top_level[key] for key in SHARED_KEYS & {*kind.model_fields} & {*top_level}}
    if issubclass(kind, UserMethodSettings):
        # The top-level defaults are AlphaNet's, and must not replace those of a user's method.
        defaults = AlphaNetSettings.model_fields
        shared = {
            key: value
            for key, value in shared.items()
            if value != defaults[key].default or kind.model_fields[key].is_required()
        }
    own = {k: v for k, v in values.items() if k not in ("name", TARGET, "_partial_")}
    return _parsed(kind, shared | own, "method.")


def _parsed(kind: type[MethodSettings], values: Mapping[str, Any], prefix: str) -> MethodSettings:
    settings = kind.parse(values, prefix, SHARED_KEYS)
    if isinstance(settings, UserMethodSettings):
        settings.require_recordable()
    return settings


def method_function(settings: MethodSettings) -> Callable[[Any, Any], Any]:
    """Import the function that fits the method."""
    return pkgutil.resolve_name(settings.function)
