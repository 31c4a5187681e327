"""Listing the arrays in users' files, and choosing those that are the features and the labels."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from alphanet_pl.adapters.files.file_names import (
    EVAL_WORDS,
    FEATURE_WORDS,
    ID_WORDS,
    LABEL_WORDS,
    SPLIT_WORDS,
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

    Attributes:
        key: its name within the file.
        split: train, val or test, if the file's name or the key says.
        words: the other words of its name.
        role: "features", "labels" or "groups". It is known in advance only for a table.
        names: the names of the feature columns.
        ids: a table's id columns, to check that separate files list the rows in the same order.
        class_names: the names of the labels 0, 1, 2…, if the file stores any.
        row_numbers: each row's index in the file, if it has empty rows or those of other splits.
        n_empty_rows: the number of empty rows that were skipped in a table of labels.
    """

    path: Path
    key: str
    array: Array
    split: str | None = None
    words: tuple[str, ...] = ()
    role: str | None = None
    names: Sequence[str] | None = None
    notes: Sequence[str] = ()
    guesses: Sequence[str] = ()
    ids: Mapping[str, Array] = field(default_factory=dict)
    class_names: Sequence[str] | None = None
    row_numbers: Array | None = None
    n_empty_rows: int = 0

    def __str__(self) -> str:
        return f"{self.path}[{self.key}]" if self.key else str(self.path)


def read_array_entries(path: Path, file_split: str | None) -> list[Entry]:
    """Read every array in a file. `file_split` is the split that the file's name gives, if any."""
    if path.suffix.lower() == ".txt":
        arrays = {"": np.array(read_column(path))}
    else:
        container = open_container(path)
        container.refuse_code()
        arrays = container.arrays
        # An unreadable value matters only if another array would be used in its place.
        for usual in (FEATURE_WORDS, LABEL_WORDS):
            if not any(usual & {*split_words(key)} for key in arrays):
                for key in container.unread:
                    if not key or usual & {*split_words(key)}:
                        container.require(key)
    is_bare = list(arrays) == ["arr_0"]
    names = {key: path.stem if key == "" or is_bare else key for key in arrays}
    splits, entries = assign_parts(names.values()), []
    for key, name in names.items():
        rest = tuple(w for w in split_words(name) if w not in SPLIT_WORDS and w not in EVAL_WORDS)
        entries.append(Entry(path, key, arrays[key], file_split or splits.get(name), rest))
    return entries


def select_feature_entries(entries: list[Entry], key: Key, option: str) -> list[Entry]:
    """Select the entries that could be features: by `key`, else by name, else by shape."""
    others = [entry for entry in entries if key or not LABEL_WORDS & {*entry.words}]
    return _select(others, "features", key, option, FEATURE_WORDS, 2, is_real)


def select_label_entries(entries: list[Entry], key: Key, option: str) -> list[Entry]:
    """Select the entries that could be labels: by `key`, else by name, else by shape."""
    others = [entry for entry in entries if key or not _NEVER_LABELS & {*entry.words}]
    return _select(others, "labels", key, option, LABEL_WORDS, 1, lambda _: True)


def select_group_entries(entries: list[Entry], key: str | None) -> list[Entry]:
    """Select the entries that give each row's group. Only a stated `key` names them."""
    return _select(entries, "groups", key, "", set(), 1, is_real) if key else []


def describe_entries(entries: list[Entry]) -> list[str]:
    """Describe each entry by its location and shape, for a message."""
    return [f"{entry} {entry.array.shape}" for entry in entries]


def _select(
    entries: list[Entry],
    role: str,
    key: Key,
    option: str,
    usual: set[str],
    axes: int,
    has_right_type: Callable[[Array], bool],
) -> list[Entry]:
    """Select a role's entries: by `key`, else by a `usual` name, else by axes and type."""

    def with_right_shape(among: list[Entry]) -> list[Entry]:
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
        return with_right_shape(by_name) or by_name
    reason = f"was taken as the {role} for its shape alone."
    fix = Option(option, "KEY")
    return [replace(e, guesses=[guess(f"{e} {reason}", fix)]) for e in with_right_shape(entries)]
