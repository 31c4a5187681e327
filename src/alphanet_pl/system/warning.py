"""Warnings, as printed lines and as a Python warning category."""

import sys
import warnings
from collections.abc import Sequence

from alphanet_pl.system.errors import of_kind

# These packages' frames are skipped, so that a warning points at the user's own line.
_NOT_THE_CALLER = ("alphanet_pl", "contextlib", "sklearn", "imblearn", "joblib", "torch")


class CorrectionWarning(UserWarning):
    """A correction did harm, or its metrics may mislead.

    A `Correction` also keeps its warnings in `metrics["warnings"]`, and shows them when printed.

    Example:
        >>> import warnings
        >>> from alphanet_pl import CorrectionWarning
        >>> with warnings.catch_warnings(action="error", category=CorrectionWarning):
        ...     pass  # Any such warning in here is raised as an exception.
    """


CorrectionWarning.__module__ = "alphanet_pl"


def warn_caller(*messages: str) -> None:
    """Issue each message as a `CorrectionWarning`, at the line of the user's own code."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _NOT_THE_CALLER:
        level, frame = level + 1, frame.f_back
    for message in messages:
        warnings.warn(str(message), CorrectionWarning, stacklevel=level)


def label_notes(notes: Sequence[str]) -> list[str]:
    """Format the warnings and then the notes as lines, each starting with its kind."""
    return [
        *(f"Warning: {note}" for note in of_kind(notes, "warning")),
        *(f"Note: {note}" for note in of_kind(notes, "note", "guess")),
    ]
