"""Settings for a method from the user's own package, made from its function or class."""

import importlib
import inspect
import json
import re
from collections.abc import Callable, Hashable
from functools import cache
from typing import Any, ClassVar, cast, get_type_hints

from pydantic import ConfigDict, PydanticUserError, TypeAdapter, create_model, model_serializer

from alphanet_pl.methods.built_in import COMPARED_NAMES
from alphanet_pl.methods.method import MethodSettings
from alphanet_pl.system.errors import InputError, Option
from alphanet_pl.system.settings import TARGET

FORMS = (
    "A method is a function (problem, **settings) that returns a Head or a Fit, or a subclass "
    "of alphanet_pl.MethodSettings with fit(self, problem)"
)
# A run's record has these keys beside the method's settings.
_TAKEN_KEYS = frozenset(
    {"seed", "budget", "base_budget", "objective", "method", "name", "data", "trainer", "callbacks"}
)
_TAKEN_NAMES = frozenset({*COMPARED_NAMES, "baseline"})


class UserMethodSettings(MethodSettings):
    """The base of the settings classes that are made for users' methods.

    Every attribute that is added here takes a name away from users' settings.
    """

    function = "alphanet_pl.methods.fitting:fit_user_method"
    own_code: ClassVar[Any]
    own_target: ClassVar[str]

    def require_recordable(self) -> None:
        """Refuse settings that a run's record cannot hold."""
        for key, value in self:
            option = Option(f"method.{key}")
            if key in _TAKEN_KEYS:
                raise InputError(f"{option} is not possible: that name is taken. Rename it.")
            if not _is_plain(value):
                raise InputError(
                    f"{option} is a {type(value).__name__}, which a run cannot record. Give "
                    "numbers, text, or lists and dicts of them."
                )

    @model_serializer(mode="wrap")
    def _with_target(self, serialize: Callable[[Any], dict[str, Any]]) -> Any:
        values = {TARGET: self.own_target, **serialize(self)}
        return json.loads(json.dumps(values, default=str), parse_constant=str)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the recipe for the class, which is made at run time and cannot be imported."""
        return _unpickle, (self.own_code, self.own_target, self.name, dict(self))


def user_method(target: object, name: str | None = None) -> type[UserMethodSettings]:
    """Make the settings class for a function or class, or for the dotted path of one."""
    if isinstance(target, str):
        return _settings_class(locate(target), target.replace(":", "."), name)
    if not hasattr(target, "__qualname__"):
        raise InputError(f"{target!r} is not a method. {FORMS}.")
    return _settings_class(target, f"{target.__module__}.{target.__qualname__}", name)


def locate(target: str) -> Any:
    """Import what a dotted path names."""
    if not re.fullmatch(r"\w+([.:]\w+)+", target):
        raise InputError(f"{target!r} is not a method's path. Write it as my_package.my_method.")
    parts = re.split("[.:]", target)
    try:
        found = importlib.import_module(parts[0])
        for count, part in enumerate(parts[1:], 2):
            if not hasattr(found, part) and hasattr(found, "__path__"):
                importlib.import_module(".".join(parts[:count]))
            found = getattr(found, part)
    except Exception as error:
        is_absent = isinstance(error, ModuleNotFoundError) and error.name == parts[0]
        fix = "Install its package, or add its folder to PYTHONPATH" if is_absent else "Check it"
        raise InputError(f"The method {target} cannot be imported ({error}). {fix}.") from error
    return found


def _unpickle(code: Any, target: str, name: str, values: dict[str, Any]) -> UserMethodSettings:
    return _settings_class(code, target, name).model_construct(**values)


def _settings_class(code: Any, target: str, name: str | None) -> type[UserMethodSettings]:
    is_class = isinstance(code, type)
    if is_class and issubclass(code, MethodSettings):
        is_method = hasattr(code, "fit") or hasattr(code, "function")
    else:
        is_method = callable(code) and isinstance(code, Hashable) and not is_class
    if not is_method:
        raise InputError(f"{target} is not a method. {FORMS}.")
    if name is None:
        name = (vars(code).get("name") if is_class else None) or target.rpartition(".")[2]
        name = re.sub(r"[^\w.-]", "", target if name in _TAKEN_NAMES else name, flags=re.ASCII)
    if name in _TAKEN_NAMES or not re.fullmatch(r"\w[\w.-]{0,99}", name, re.ASCII):
        raise InputError(
            f"{target} cannot be called {name!r}. Give it a name of letters, digits and _ that "
            "no built-in method has."
        )
    return _create_class(code, target, name)


@cache
def _create_class(code: Any, target: str, name: str) -> type[UserMethodSettings]:
    is_class = isinstance(code, type)
    fields, takes_kwargs = ({}, False) if is_class else _parameters(code, target)
    for key in code.model_fields if is_class else fields:
        if (
            key in _TAKEN_KEYS
            or key.startswith(("_", "model_"))
            or hasattr(UserMethodSettings, key)
        ):
            fix = f"Read problem.{key} instead" if key in ("seed", "objective") else "Rename it"
            raise InputError(f"{target} has a setting {key}, and that name is taken. {fix}.")
    if is_class:
        _require_fit(code, target)
    bases = (
        (UserMethodSettings, code)
        if is_class
        else (_OpenSettings if takes_kwargs else UserMethodSettings,)
    )
    kind = cast(type[UserMethodSettings], create_model(name, __base__=bases, **fields))
    kind.name, kind.own_code, kind.own_target = name, staticmethod(code), target
    return kind


class _OpenSettings(UserMethodSettings):
    """The settings of a function that takes `**kwargs`."""

    model_config = ConfigDict(extra="allow")


def _require_fit(kind: Any, target: str) -> None:
    fit = kind.fit if hasattr(kind, "fit") else locate(kind.function)
    try:
        inspect.signature(fit).bind("problem", "settings")
    except (TypeError, ValueError) as error:
        raise InputError(f"{target} cannot be called with a problem. {FORMS}.") from error


def _parameters(function: Any, target: str) -> tuple[dict[str, Any], bool]:
    """Return each setting's type and default, and whether the function takes `**kwargs`."""
    try:
        first, *rest = inspect.signature(function).parameters.values()
        is_usable = first.kind <= first.POSITIONAL_OR_KEYWORD and first.default is first.empty
    except (TypeError, ValueError):
        is_usable = False
    if not is_usable or any(each.kind == each.POSITIONAL_ONLY for each in rest):
        raise InputError(f"{target} does not take a problem and then named settings. {FORMS}.")
    fields = {
        each.name: (_type_of(each, function), ... if each.default is each.empty else each.default)
        for each in rest
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY) and _is_plain(each.default)
    }
    return fields, any(each.kind == each.VAR_KEYWORD for each in rest)


def _type_of(parameter: inspect.Parameter, function: Any) -> Any:
    if parameter.annotation is parameter.empty:
        by_default = {bool: bool, int: int | float, float: float, str: str}
        return by_default.get(type(parameter.default), Any)
    # Resolve this annotation alone, as another may name an import that only type checkers see.
    holder = type("Holder", (), {"__annotations__": {"value": parameter.annotation}})
    names = getattr(inspect.unwrap(function), "__globals__", {})
    try:
        hint = get_type_hints(holder, names, include_extras=True)["value"]
        TypeAdapter(hint)
    except (NameError, AttributeError, TypeError, PydanticUserError):
        return Any
    return hint


def _is_plain(value: object) -> bool:
    """Return whether a value can be stored as JSON. Only such defaults make a setting."""
    try:
        if value is not inspect.Parameter.empty:
            TypeAdapter(Any).dump_python(value, mode="json")
    except ValueError:
        return False
    return True
