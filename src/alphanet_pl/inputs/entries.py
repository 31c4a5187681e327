"""The arrays in users' files, and which of them are features and which are labels."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from alphanet_pl.bundle.samples import without_single_axes
from alphanet_pl.formats.containers import open_container
from alphanet_pl.formats.text import read_column
from alphanet_pl.inputs.file_names import (
    FEATURE_WORDS,
    ID_WORDS,
    LABEL_WORDS,
    PART_WORDS,
    part_of,
    words_of,
)
from alphanet_pl.system.buffers import Array, is_real

_NEVER_LABELS = {*ID_WORDS, "paths", "names", "classes"}
Key = str | Sequence[str] | None


@dataclass(frozen=True, eq=False)
class Entry:
    """One array. `words` is what its name says beyond the part that it belongs to.

    A table's entries come with their `role`, and with the `ids` that tell its rows apart.
    """

    path: Path
    key: str
    array: Array
    part: str | None = None
    words: tuple[str, ...] = ()
    role: str | None = None
    names: Sequence[str] | None = None
    notes: Sequence[str] = ()
    guesses: Sequence[str] = ()
    ids: Mapping[str, Array] = field(default_factory=dict)

    def __str__(self) -> str:
        return f"{self.path}[{self.key}]" if self.key else str(self.path)


def array_entries(path: Path, file_part: str | None) -> list[Entry]:
    if path.suffix.lower() == ".txt":
        arrays = {"": np.array(read_column(path))}
    else:
        container = open_container(path)
        container.refuse_foreign()
        arrays = container.arrays
        # What cannot be read matters only if another array would be taken in its place.
        for usual in (FEATURE_WORDS, LABEL_WORDS):
            if not any(usual & {*words_of(key)} for key in arrays):
                for key in container.unread:
                    if not key or usual & {*words_of(key)}:
                        container.require(key)
    entries = []
    for key, array in arrays.items():
        words = words_of(path.stem if key == "" or (key == "arr_0" and len(arrays) == 1) else key)
        rest = tuple(word for word in words if word not in PART_WORDS)
        entries.append(Entry(path, key, array, file_part or part_of(words), rest))
    return entries


def features_among(entries: list[Entry], key: Key, option: str) -> list[Entry]:
    others = [entry for entry in entries if key or not LABEL_WORDS & {*entry.words}]
    return _choose(others, "features", key, option, FEATURE_WORDS, 2, is_real)


def labels_among(entries: list[Entry], key: Key, option: str) -> list[Entry]:
    others = [entry for entry in entries if key or not _NEVER_LABELS & {*entry.words}]
    return _choose(others, "labels", key, option, LABEL_WORDS, 1, lambda _: True)


def described(entries: list[Entry]) -> list[str]:
    return [f"{entry} {entry.array.shape}" for entry in entries]


def _choose(
    entries: list[Entry],
    role: str,
    key: Key,
    option: str,
    usual: set[str],
    axes: int,
    has_right_type: Callable[[Array], bool],
) -> list[Entry]:
    def fitting(among: list[Entry]) -> list[Entry]:
        typed = [entry for entry in among if has_right_type(entry.array)]
        return [entry for entry in typed if entry.array.ndim == axes] or [
            entry for entry in typed if without_single_axes(entry.array, axes).ndim == axes
        ]

    if settled := [entry for entry in entries if entry.role == role]:
        return settled
    entries = [entry for entry in entries if entry.role is None]
    if key is not None:
        name = key if isinstance(key, str) else ",".join(key)
        exact = [entry for entry in entries if entry.key == name]
        return exact or [entry for entry in entries if list(entry.words) == words_of(name)]
    named = [entry for entry in entries if usual & {*entry.words}]
    if named:
        return fitting(named) or named
    guess = f"was taken as the {role} for its shape alone; name another array with {option}=KEY."
    return [replace(entry, guesses=[f"{entry} {guess}"]) for entry in fitting(entries)]
