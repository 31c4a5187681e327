"""Listing the arrays in users' files, and choosing those that are the features and the labels."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from alphanet_pl.adapters.files.file_names import (
    EVAL_WORDS,
    FEATURE_WORDS,
    ID_WORDS,
    LABEL_WORDS,
    SPLIT_WORDS,
    assign_parts,
    split_in_name,
    split_words,
)
from alphanet_pl.core.samples import without_single_axes
from alphanet_pl.formats.containers import open_container
from alphanet_pl.formats.text import read_entries, stream_lines
from alphanet_pl.system.buffers import Array, is_real
from alphanet_pl.system.errors import InputError, Option, guess
from alphanet_pl.system.limits import MAX_CLASSES, MAX_SAMPLES, check_limit

_NEVER_LABELS = {*ID_WORDS, "paths", "names", "classes"}
# The index arrays of a sparse matrix in the CSR or CSC format, and in the COO format.
_SPARSE_INDICES = (("indices", "indptr"), ("row", "col"), ("coords",))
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
        return [_read_label_lines(path, file_split)]
    container = open_container(path)
    container.refuse_code()
    arrays = _join_sparse_matrices(container.arrays, path)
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
        split = file_split or splits.get(name)
        entries.append(Entry(path, key, arrays[key], split, _other_words(name)))
    return entries


def _other_words(name: str) -> tuple[str, ...]:
    return tuple(word for word in split_words(name) if word not in {*SPLIT_WORDS, *EVAL_WORDS})


def _read_label_lines(path: Path, file_split: str | None) -> Entry:
    """Read a text file with a label, or with labels such as `a|b`, on each line."""
    lines = read_entries(path)
    split = file_split or split_in_name(path.stem)
    words = _other_words(path.stem)
    entry = Entry(path, "", np.array([text for _, text in lines]), split, words)
    if not any("|" in text or text.startswith("[") for _, text in lines):
        return entry
    # Among sets of labels, a blank line may be a sample without any.
    with stream_lines(path) as stream:
        n_blank = sum(1 for _ in stream) - len(lines)
    rows = np.array([number - 1 for number, _ in lines])
    return replace(entry, row_numbers=rows, n_empty_rows=n_blank)


def _join_sparse_matrices(arrays: Mapping[str, Array], path: Path) -> dict[str, Any]:
    """Join the arrays that `scipy.sparse.save_npz` writes, also with a prefix such as `labels_`."""
    joined: dict[str, Any] = dict(arrays)
    for prefix in [key.removesuffix("shape") for key in arrays if key.endswith("shape")]:
        own = {key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)}
        indices = next((keys for keys in _SPARSE_INDICES if own.keys() >= {"data", *keys}), None)
        if indices is None:
            continue
        from scipy import sparse

        try:
            n_rows, n_columns = map(int, own["shape"])
            check_limit(path, "rows", n_rows, MAX_SAMPLES)
            check_limit(path, "columns", n_columns, MAX_CLASSES)
            data, first, last = (np.array(own[key]) for key in ("data", indices[0], indices[-1]))
            if "indptr" in indices:
                is_by_column = "csc" in str(own.get("format"))
                kind = sparse.csc_array if is_by_column else sparse.csr_array
                matrix = kind((data, first, last), shape=(n_rows, n_columns))
                matrix.check_format(full_check=True)
            else:
                coordinates = tuple(first) if "coords" in indices else (first, last)
                matrix = sparse.coo_array((data, coordinates), shape=(n_rows, n_columns))
        except InputError:
            raise
        except (ValueError, TypeError, IndexError) as error:
            raise InputError(
                f"{path} is not a whole sparse matrix ({error}). Save it again in the CSR format."
            ) from error
        for key in ("data", "shape", "format", "_is_array", *indices):
            joined.pop(prefix + key, None)
        joined[prefix.rstrip("_./")] = matrix.tocsr()
    return joined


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
