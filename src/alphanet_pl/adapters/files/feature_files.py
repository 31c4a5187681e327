"""Reading each split's features and labels from users' files."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.adapters.files.entries import (
    Entry,
    describe_entries,
    read_array_entries,
    select_feature_entries,
    select_group_entries,
    select_label_entries,
)
from alphanet_pl.adapters.files.file_names import (
    find_feature_files,
    has_plain_name,
    is_label_file,
    is_table,
    note_unused_files,
    shard_family,
)
from alphanet_pl.adapters.labels.reading import LabelledShard, read_labels
from alphanet_pl.adapters.tables.columns import FeatureSpec
from alphanet_pl.adapters.tables.table import EmptyTableError, check_size
from alphanet_pl.core.classes import Label, label_from_text
from alphanet_pl.core.samples import Shard, without_single_axes
from alphanet_pl.formats.arrays import as_array
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, Option, explained_by, guess, listed


def read_splits(
    settings: DataSettings, location: Path, n_features: int | None = None
) -> dict[str, list[LabelledShard]]:
    """Read each split's shards of features and labels from a file or folder.

    The head's `n_features` can settle which of a table's columns are features.
    """
    files = find_feature_files(settings, location)
    entries = [
        e
        for path, split in files.items()
        if not is_table(path)
        for e in read_array_entries(path, split)
    ]
    if any(map(is_table, files)):
        entries += _read_table_entries(settings, location, files, entries, n_features)
    first = _first_split(settings, entries)
    if not any(entry.split == first for entry in entries):
        entries = [replace(entry, split=entry.split or first) for entry in entries]
    groups = select_group_entries(entries, settings.groups_key)
    if settings.groups_key and not groups:
        raise InputError(
            f"{location} has no column or array {settings.groups_key!r}. Check data.groups_key."
        )
    splits = {}
    for split in settings.parts:
        own = [entry for entry in entries if entry.split == split and entry not in groups]
        if split == first or own or split in files.values():
            guesses = list(_explain_file_choice(settings, files, split))
            with explained_by(guesses):
                pairs = _pair_entries(own, split, settings, location, needs_labels=split == first)
                ids = _groups_by_shard([g for g in groups if g.split == split], len(pairs), split)
                splits[split] = [
                    _join_labels(*pair, each, guesses)
                    for pair, each in zip(pairs, ids, strict=True)
                ]
    shard, unused = splits[first][0], note_unused_files(settings, location, files)
    splits[first][0] = replace(shard, notes=[*shard.notes, *unused])
    return splits


def _first_split(settings: DataSettings, entries: list[Entry]) -> str:
    """Return the split that must exist: the training split, or validation if there is only that."""
    found = {entry.split for entry in entries}
    unnamed = [entry for entry in entries if entry.split is None]
    has_train = "train" in found or select_feature_entries(unnamed, settings.features_key, "")
    return "train" if "train" in settings.parts and (has_train or "val" not in found) else "val"


def read_unlabelled(path: Path, spec: FeatureSpec) -> Entry:
    """Read the features in a file of new samples."""
    if is_table(path):
        from alphanet_pl.adapters.tables.reading import read_unlabelled_table

        return read_unlabelled_table(path, spec)
    entries = read_array_entries(path, None)
    found = select_feature_entries(entries, spec.key, spec.option)
    if len(found) != 1:
        raise InputError(
            f"{path} has {len(found)} arrays that could be the features; it holds "
            f"{listed(describe_entries(entries)) or 'no array'}. Choose one with {spec.option}."
        )
    return found[0]


def shard_of(entry: Entry) -> Shard:
    """Convert an entry of features to a shard."""
    array = entry.array
    if hasattr(array, "toarray"):
        check_size(str(entry), *array.shape)
        array = as_array(array.astype(np.float32), str(entry))
    return Shard(without_single_axes(array, 2), str(entry), entry.names, entry.row_numbers)


def _read_table_entries(
    settings: DataSettings,
    location: Path,
    files: Mapping[Path, str | None],
    arrays: list[Entry],
    n_features: int | None,
) -> list[Entry]:
    from alphanet_pl.adapters.tables.reading import TableReader

    reader, entries = TableReader(settings, location, n_features), []
    for split in dict.fromkeys(sorted(files.values(), key=["train", None, "val", "test"].index)):
        own = [path for path in files if files[path] == split]
        has_features = not all(map(is_label_file, own))
        label_files = [path for path in own if has_features and is_label_file(path)]
        found: list[Entry] = []
        tables = [path for path in own if is_table(path) and path not in label_files]
        for path in tables:
            try:
                found += reader.read_entries(path, split, has_label_file=bool(label_files))
            except EmptyTableError:
                # Spark and Dask write a file for each partition, also for one without rows.
                if path == tables[-1] and not found:
                    raise
        known = [*found, *(entry for entry in arrays if entry.split == split)]
        if not select_label_entries(known, settings.labels_key, ""):
            found += [
                reader.read_label_entry(path, split) for path in filter(is_table, label_files)
            ]
        entries += found
    return entries


def _explain_file_choice(
    settings: DataSettings, files: Mapping[Path, str | None], split: str
) -> Iterator[str]:
    """Yield a note if a file with an unusual name was taken for this split."""
    if getattr(settings, split):
        return
    unusual = [path for path in files if files[path] == split and not has_plain_name(path)]
    if unusual:
        value = "PATTERN" if split == "train" else f"PATTERN, or data.{split}=null for none"
        yield guess(
            f"{unusual[0]} was taken as {split} data for its name.", Option(f"data.{split}", value)
        )


def _pair_entries(
    entries: list[Entry], split: str, settings: DataSettings, location: Path, *, needs_labels: bool
) -> list[tuple[Entry, Entry]]:
    """Pair each shard of a split's features with its labels."""
    features = select_feature_entries(entries, settings.features_key, "data.features_key")
    rest = [e for e in entries if all(e.array is not f.array for f in features)]
    labels = select_label_entries(rest, settings.labels_key, "data.labels_key")
    if not needs_labels and features and not labels and not select_label_entries(rest, None, ""):
        labels = [replace(f, array=np.full(len(shard_of(f).array), np.nan)) for f in features]
    for role, found in (("features", features), ("labels", labels)):
        if not found:
            raise InputError(
                f"{location} has no {split} {role}; it holds "
                f"{listed(describe_entries(entries)) or 'no array for that split'}. "
                f"Name the array with data.{role}_key=KEY."
            )
        sets = {shard_family(entry.path) for entry in found}
        if len({e.path for e in found}) < len(found) or (
            len(sets) > 1 and not getattr(settings, split)
        ):
            raise InputError(
                f"The {split} {role} could be any of {listed(describe_entries(found))}. Choose the "
                f"array with data.{role}_key=KEY, or the files with data.{split}=PATTERN."
            )
    if len(features) != len(labels):
        raise InputError(
            f"The {split} features are in {listed(features)}, but the labels in {listed(labels)}. "
            "Give each shard of features its own labels."
        )
    return list(zip(features, labels, strict=True))


def _groups_by_shard(groups: list[Entry], shards: int, split: str) -> list[Array | None]:
    if len(groups) not in (0, shards):
        raise InputError(
            f"The {split} data has {shards} shards, but groups in {listed(groups)}. Give each "
            "shard of features its own groups."
        )
    return [without_single_axes(entry.array, 1) for entry in groups] or [None] * shards


def _join_labels(
    features: Entry, labels: Entry, groups: Array | None, file_guesses: list[str]
) -> LabelledShard:
    """Join features with their labels, and check that their row ids agree."""
    guesses = [*features.guesses, *labels.guesses, *file_guesses]
    with explained_by(guesses):
        labels = _align_labels(features, labels)
        found = LabelledShard(
            shard_of(features),
            read_labels(
                labels.array, str(labels), labels.class_names, row_numbers=labels.row_numbers
            ),
            [*features.notes, *labels.notes],
            guesses,
            groups,
        )
    for name in features.ids.keys() & labels.ids.keys():
        if _as_labels(features.ids[name]) != _as_labels(labels.ids[name]):
            raise InputError(
                f"{features.path} and {labels.path} differ in their column {name!r}, and rows are "
                "paired by position. Sort both by it, or put the labels in the features' table."
            )
    return found


def _align_labels(features: Entry, labels: Entry) -> Entry:
    """Decide whether a label file's empty rows are missing labels or only gaps between rows."""
    if not labels.n_empty_rows or labels.row_numbers is None:
        return labels
    n_samples = features.array.shape[0]
    rows = np.arange(n_samples) if features.row_numbers is None else features.row_numbers
    has_as_many = len(labels.array) == len(rows)
    if has_as_many and (features.row_numbers is None or np.array_equal(rows, labels.row_numbers)):
        return labels
    n_rows = len(labels.array) + labels.n_empty_rows
    if rows[-1] < n_rows and np.isin(labels.row_numbers, rows).all():
        values = np.full((n_rows, *labels.array.shape[1:]), None)
        values[labels.row_numbers] = labels.array
        return replace(labels, array=values[rows], row_numbers=features.row_numbers)
    if has_as_many:
        raise InputError(
            f"{features.path} and {labels.path} have empty rows in different places, and rows are "
            "paired by position. Remove the same rows from both, or put the labels in the "
            "features' table."
        )
    return labels


def _as_labels(ids: Array) -> list[Label]:
    return [label_from_text(str(value)) for value in ids.tolist()]
