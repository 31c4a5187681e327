"""The error that users can mend themselves, and helpers to word it."""

import importlib
from collections.abc import Iterable
from types import ModuleType


class InputError(ValueError):
    """A file, array or setting is unusable. The message names it and says what to change."""


def listed(items: Iterable[object], most: int = 8) -> str:
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"{module} is not installed. {install_hint(extra)}") from error


def install_hint(extra: str) -> str:
    return f"In a clone of alphanet_pl, run: pip install '.[{extra}]'"


def explain(error: BaseException) -> str:
    """One message for any failure, with the mend where one is known."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, OSError) and error.filename is not None:
        return (
            f"{error.filename}: {error.strerror}. "
            "Check the path, its permissions and the disk's free space, then run the command again."
        )
    return f"{type(error).__name__}: {error}"
