"""Errors, warnings and notes for users, and the settings that they mention.

Code looks only at their fields, and never parses or edits their text.
"""

import importlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Literal

_IS_PYTHON_CALL = ContextVar("is_python_call", default=False)
_FLAGS: ContextVar[Mapping[str, str] | None] = ContextVar("flags", default=None)


@dataclass(frozen=True)
class Option:
    """A setting that a message mentions. It prints as a Python argument or as an override.

    A value in capitals is a placeholder. `python` is for a setting that Python spells otherwise.
    The wording is chosen when the text is made, so keep the `Option` in a constant, not its text.

    Example:
        >>> tau = Option("method.tau", 0.5)
        >>> f"Set {tau}."
        'Set method.tau=0.5.'
        >>> with python_wording():
        ...     f"Set {tau}."
        'Set tau=0.5.'
    """

    key: str
    value: object = None
    python: str | None = None

    def __call__(self, value: object) -> "Option":
        """Return the same setting with this value."""
        return replace(self, value=value)

    def __str__(self) -> str:
        if flag := (_FLAGS.get() or {}).get(self.key):
            return flag if self.value is None else f"{flag} {self.value}"
        if not _IS_PYTHON_CALL.get():
            return self.key if self.value is None else f"{self.key}={self.value}"
        if self.python is not None:
            return self.python
        group, _, rest = self.key.partition(".")
        name = rest if rest and group in ("data", "method") else self.key
        if self.value is None:
            return name
        is_text = isinstance(self.value, str) and not self.value.isupper()
        return f'{name}="{self.value}"' if is_text else f"{name}={self.value}"


@contextmanager
def python_wording() -> Iterator[None]:
    """Print each `Option` as a Python argument rather than as an override, in this thread."""
    token = _IS_PYTHON_CALL.set(True)
    try:
        yield
    finally:
        _IS_PYTHON_CALL.reset(token)


@contextmanager
def flag_wording(flags: Mapping[str, str]) -> Iterator[None]:
    """Print the options with these keys as a command's flags."""
    token = _FLAGS.set(flags)
    try:
        yield
    finally:
        _FLAGS.reset(token)


NoteKind = Literal["note", "warning", "guess"]


class Note(str):
    """A message for the user, with its kind. A plain string counts as a "note".

    Attributes:
        kind: a "note" says what was done, and a "warning" that a metric or a result may mislead.
            A "guess" says how an input was read, and explains any error about that input.
        source: the file, array or split that it is about, as errors name it.
        option: the setting that changes what it describes.
    """

    kind: NoteKind
    source: str | None
    option: Option | None

    def __new__(
        cls,
        text: str,
        kind: NoteKind = "note",
        *,
        source: str | None = None,
        option: Option | None = None,
    ) -> "Note":
        note = super().__new__(cls, text)
        note.kind, note.source, note.option = kind, source, option
        return note


def guess(text: str, option: Option | None = None, *, source: str | None = None) -> Note:
    """Make a note on how an input was read, ending with the setting that overrides the guess."""
    fix = f" If that is wrong, set {option}." if option else ""
    return Note(text + fix, "guess", source=source, option=option)


def of_kind(notes: Iterable[str], *kinds: NoteKind) -> list[str]:
    """Return the notes of these kinds, without duplicates."""
    chosen = (note for note in notes if (note.kind if isinstance(note, Note) else "note") in kinds)
    return list(dict.fromkeys(chosen))


class InputError(ValueError):
    """A file, array or setting is unusable. The message names it and says what to change.

    Attributes:
        sources: the files, arrays or splits at fault.
        option: the setting that would fix it, if there is one.
        guesses: how those inputs were read, where that was a guess. They follow the message.

    Example:
        >>> import alphanet_pl
        >>> try:
        ...     alphanet_pl.correct(None, ([[0.0], [1.0]], [0, 1]), k=0)
        ... except alphanet_pl.InputError as error:
        ...     print(error)
        k=0 is not possible: it must be greater than or equal to 1.
    """

    def __init__(self, message: str = "", *sources: str, option: Option | None = None) -> None:
        super().__init__(message)
        self.sources, self.option = sources, option
        self.guesses: list[str] = []

    def __str__(self) -> str:
        return " ".join([super().__str__(), *self.guesses])


@contextmanager
def explained_by(guesses: Iterable[str]) -> Iterator[None]:
    """Attach guesses to any `InputError` that is raised in the block.

    A guess that has a source is attached only to errors about that source.
    `guesses` is read when the error occurs, so a list may still grow inside the block.
    """
    try:
        yield
    except InputError as error:
        for each in guesses:
            source = each.source if isinstance(each, Note) else None
            if each and each not in error.guesses and source in (None, *error.sources):
                error.guesses.append(each)
        raise


def listed(items: Iterable[object], most: int = 8) -> str:
    """Join the first items with commas, and say how many more there are."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"{module} is not installed. {install_hint(extra)}") from error


def install_hint(extra: str) -> str:
    """Return the sentence that says how to install an extra."""
    return f"In a clone of alphanet_pl, run: pip install '.[{extra}]'"


def explain(error: BaseException) -> str:
    """Describe any failure in one message, with the fix if one is known."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, OSError) and error.filename is not None:
        return (
            f"{error.filename}: {error.strerror}. "
            "Check the path, its permissions and the disk's free space, then run the command again."
        )
    return f"{type(error).__name__}: {error}"
