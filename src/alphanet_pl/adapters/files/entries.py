"""The arrays in users' files, and which of them are features and which are labels."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from alphanet_pl.adapters.files.file_names import (
    EVAL_WORDS,
    FEATURE_WORDS,
    ID_WORDS,
    LABEL_WORDS,
    PART_WORDS,
    assign_parts,
    split_words,
)
from alphanet_pl.core.samples import without_single_axes
from alphanet_pl.formats.containers import open_container
from alphanet_pl.formats.text import read_column
from alphanet_pl.system.buffers import Array, is_real
from alphanet_pl.system.errors import Option, guess

_NEVER_LABELS = {*ID_WORDS, "paths", "names", "classes"}
Key = str | Sequence[str] | None


@dataclass(frozen=True, eq=False)
class Entry:
    """An array in a user's file, or the features, labels or groups of a table.

    `words` are those of its name, less the part's. A table's entries come with their `role`, and
    with the `ids` that tell its rows apart. `class_names` is what it calls the labels 0, 1, 2…, if
    it says.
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
    class_names: Sequence[str] | None = None

    def __str__(self) -> str:
        return f"{self.path}[{self.key}]" if self.key else str(self.path)


def read_array_entries(path: Path, file_part: str | None) -> list[Entry]:
    """Read every array in a file. `file_part` is the part that the file's name gives, if any."""
    if path.suffix.lower() == ".txt":
        arrays = {"": np.array(read_column(path))}
    else:
        container = open_container(path)
        container.refuse_code()
        arrays = container.arrays
        # What cannot be read matters only if another array would be taken in its place.
        for usual in (FEATURE_WORDS, LABEL_WORDS):
            if not any(usual & {*split_words(key)} for key in arrays):
                for key in container.unread:
                    if not key or usual & {*split_words(key)}:
                        container.require(key)
    is_bare = list(arrays) == ["arr_0"]
    names = {key: path.stem if key == "" or is_bare else key for key in arrays}
    parts, entries = assign_parts(names.values()), []
    for key, name in names.items():
        rest = tuple(w for w in split_words(name) if w not in PART_WORDS and w not in EVAL_WORDS)
        entries.append(Entry(path, key, arrays[key], file_part or parts.get(name), rest))
    return entries


def select_feature_entries(entries: list[Entry], key: Key, option: str) -> list[Entry]:
    """Select the entries that could be features: by `key`, else by name, else by shape."""
    others = [entry for entry in entries if key or not LABEL_WORDS & {*entry.words}]
    return _choose(others, "features", key, option, FEATURE_WORDS, 2, is_real)


def select_label_entries(entries: list[Entry], key: Key, option: str) -> list[Entry]:
    """Select the entries that could be labels: by `key`, else by name, else by shape."""
    others = [entry for entry in entries if key or not _NEVER_LABELS & {*entry.words}]
    return _choose(others, "labels", key, option, LABEL_WORDS, 1, lambda _: True)


def select_group_entries(entries: list[Entry], key: str | None) -> list[Entry]:
    """Select the entries that give each row's group. Only a stated `key` names them."""
    return _choose(entries, "groups", key, "", set(), 1, is_real) if key else []


def describe_entries(entries: list[Entry]) -> list[str]:
    """Describe each entry by its place and shape, for a message."""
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
        return exact or [entry for entry in entries if list(entry.words) == split_words(name)]
    by_name = [entry for entry in entries if usual & {*entry.words}]
    if by_name:
        return fitting(by_name) or by_name
    reason = f"was taken as the {role} for its shape alone."
    mend = Option(option, "KEY")
    return [replace(e, guesses=[guess(f"{e} {reason}", mend)]) for e in fitting(entries)]
