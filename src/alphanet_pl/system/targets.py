"""Building what a setting names by `_target_`. Only a job's own settings come here, no file's."""

import inspect
from collections.abc import Mapping
from functools import partial
from typing import Any

from alphanet_pl.system.errors import InputError

TARGET = "_target_"
Target = dict[str, Any]


def factory(config: Mapping[str, Any], key: str) -> partial[Any]:
    """The class or function, with the config's arguments. `key` is the setting, for messages."""
    if not isinstance(config, Mapping) or not isinstance(config.get(TARGET), str):
        raise InputError(f"{key}={config} names no class. Add +{key}.{TARGET}=package.Class.")
    from hydra.errors import InstantiationException
    from hydra.utils import instantiate

    try:
        return instantiate(dict(config), _convert_="all", _partial_=True)
    except InstantiationException as error:
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        raise InputError(
            f"{key}.{TARGET}={config[TARGET]} cannot be loaded ({cause}). "
            "Check the name, and install its package or put its folder on PYTHONPATH."
        ) from error


def build(config: Mapping[str, Any], key: str, kind: type, **offered: Any) -> Any:
    """An instance of `kind`. It is given those of `offered` that it names and the config lacks."""
    make = factory(config, key)
    try:
        names = inspect.signature(make).parameters.keys()
        given = {k: v for k, v in offered.items() if k in names and config.get(k) is None}
        made = make(**given)
    except Exception as error:
        raise InputError(
            f"{key}.{TARGET}={config[TARGET]} cannot be built ({error}). "
            f"Give its arguments as +{key}.NAME=VALUE."
        ) from error
    if not isinstance(made, kind):
        raise InputError(
            f"{key}.{TARGET}={config[TARGET]} gives a {type(made).__name__}. "
            f"Name a subclass of {kind.__module__}.{kind.__name__}."
        )
    return made
