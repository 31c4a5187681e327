"""Typed settings that reject misspelt keys and impossible values, and building a `_target_`."""

import difflib
import inspect
from collections.abc import Callable, Mapping
from functools import partial
from types import NoneType, UnionType
from typing import Any, Literal, Self, Union, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator

from alphanet_pl.system.errors import InputError, Option, listed


class Settings(BaseModel):
    """The base class of every group of settings. It is frozen, and refuses unknown keys."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )

    @field_validator("*", mode="before")
    @classmethod
    def _read_by_type(cls, value: Any, info: ValidationInfo) -> Any:
        """Refuse true and false where a number is meant, and read "none" as None."""
        annotation = cls.model_fields[str(info.field_name)].annotation
        is_union = get_origin(annotation) in (Union, UnionType)
        kinds = get_args(annotation) if is_union else (annotation,)
        if Any in kinds:
            return value
        words = [word for kind in kinds if get_origin(kind) is Literal for word in get_args(kind)]
        if isinstance(value, bool) and bool not in kinds and not any(w is value for w in words):
            raise ValueError("this setting is not a true/false switch")
        if isinstance(value, str) and NoneType in kinds and str not in kinds and value not in words:
            return None if value.lower() in ("none", "null") else value
        return value

    @classmethod
    def parse(
        cls, values: Mapping[str, Any], prefix: str = "", unprefixed: frozenset[str] = frozenset()
    ) -> Self:
        """Validate `values`. Errors put `prefix` before each key that is not in `unprefixed`."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            problem = error.errors()[0]
        reason = problem["msg"].removeprefix("Value error, ")
        if not problem["loc"]:
            raise InputError(reason)
        field = str(problem["loc"][0])
        option = Option(field if field in unprefixed else prefix + field)
        key = str(option)
        if problem["type"] == "extra_forbidden":
            raise InputError(unknown_key(key, [str(Option(prefix + n)) for n in cls.model_fields]))
        if problem["type"] == "missing" and len(problem["loc"]) == 1:
            raise InputError(f"{key} has no default. Add {key}=VALUE.")
        reason = reason.replace("Input should be", "it must be")
        raise InputError(f"{key}={values.get(field)} is not possible: {reason}.", option=option)


def unknown_key(key: str, known: list[str]) -> str:
    """Return the message for an unknown key, which suggests the nearest known one."""
    close = difflib.get_close_matches(key, known, n=1)
    fix = f"Did you mean {close[0]}?" if close else f"The settings are: {listed(known, 60)}."
    return f"There is no setting {key}. {fix if known else 'Leave it out.'}"


TARGET = "_target_"
Target = dict[str, Any]


def factory(config: Mapping[str, Any], key: str) -> partial[Any]:
    """Import the class or function that a config names, and bind the config's arguments to it.

    `key` is the config's own key, for error messages.
    """
    key = str(Option(key))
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
    """Build an instance of `kind` from a config.

    It is also passed those `offered` arguments that it names and that the config does not set.
    """
    make, key = _offer(factory(config, key), offered), str(Option(key))
    try:
        made = make()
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


def build_function(config: Mapping[str, Any], key: str, **offered: Any) -> Callable[..., Any]:
    """Return the function that a config names with its arguments bound, or an instance of a class.

    `offered` is as for `build`.
    """
    function = factory(config, key)
    if isinstance(function.func, type):
        return build(config, key, Callable, **offered)  # type: ignore[arg-type]
    return _offer(function, offered)


def _offer(function: partial[Any], offered: Mapping[str, Any]) -> partial[Any]:
    try:
        names = inspect.signature(function).parameters
    except ValueError:  # Some built-in functions have no signature.
        return function
    unset = {name for name in names if function.keywords.get(name) is None}
    return partial(function, **{name: value for name, value in offered.items() if name in unset})
