"""Each part's features and labels, from users' files."""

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
from alphanet_pl.adapters.tables.table import EmptyTableError
from alphanet_pl.core.classes import Label, label_from_text
from alphanet_pl.core.samples import Shard, without_single_axes
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, Option, explained_by, guess, listed


def read_parts(
    settings: DataSettings, location: Path, width: int | None = None
) -> dict[str, list[LabelledShard]]:
    """Read each part's shards of features and labels from a file or folder.

    `width` is the head's, which can settle which of a table's columns are features.
    """
    files = find_feature_files(settings, location)
    entries = [
        e
        for path, part in files.items()
        if not is_table(path)
        for e in read_array_entries(path, part)
    ]
    if any(map(is_table, files)):
        entries += _table_entries(settings, location, files, entries, width)
    if not any(entry.part == "train" for entry in entries):
        entries = [replace(entry, part=entry.part or "train") for entry in entries]
    groups = select_group_entries(entries, settings.groups_key)
    if settings.groups_key and not groups:
        raise InputError(
            f"{location} has no column or array {settings.groups_key!r}. Check data.groups_key."
        )
    parts = {}
    for part in settings.parts:
        own = [entry for entry in entries if entry.part == part and entry not in groups]
        if part == "train" or own or part in files.values():
            guesses = list(_part_guesses(settings, files, part))
            with explained_by(guesses):
                pairs = _pairs(own, part, settings, location)
                ids = _groups_by_shard([g for g in groups if g.part == part], len(pairs), part)
                parts[part] = [
                    _labelled(*pair, each, guesses) for pair, each in zip(pairs, ids, strict=True)
                ]
    first, unused = parts["train"][0], note_unused_files(settings, location, files)
    parts["train"][0] = replace(first, notes=[*first.notes, *unused])
    return parts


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
    return Shard(without_single_axes(entry.array, 2), str(entry), entry.names)


def _table_entries(
    settings: DataSettings,
    location: Path,
    files: Mapping[Path, str | None],
    arrays: list[Entry],
    width: int | None,
) -> list[Entry]:
    from alphanet_pl.adapters.tables.reading import TableReader

    reader, entries = TableReader(settings, location, width), []
    for part in dict.fromkeys(sorted(files.values(), key=lambda part: part != "train")):
        own = [path for path in files if files[path] == part]
        has_features = not all(map(is_label_file, own))
        label_files = [path for path in own if has_features and is_label_file(path)]
        found: list[Entry] = []
        tables = [path for path in own if is_table(path) and path not in label_files]
        for path in tables:
            try:
                found += reader.entries(path, part, has_label_file=bool(label_files))
            except EmptyTableError:
                # Spark and Dask write a file for each partition, also for one without rows.
                if path == tables[-1] and not found:
                    raise
        known = [*found, *(entry for entry in arrays if entry.part == part)]
        if not select_label_entries(known, settings.labels_key, ""):
            found += [reader.labels(path, part) for path in filter(is_table, label_files)]
        entries += found
    return entries


def _part_guesses(
    settings: DataSettings, files: Mapping[Path, str | None], part: str
) -> Iterator[str]:
    if getattr(settings, part):
        return
    unusual = [path for path in files if files[path] == part and not has_plain_name(path)]
    if unusual:
        value = "PATTERN" if part == "train" else f"PATTERN, or data.{part}=null for none"
        yield guess(
            f"{unusual[0]} was taken as {part} data for its name.", Option(f"data.{part}", value)
        )


def _pairs(
    entries: list[Entry], part: str, settings: DataSettings, location: Path
) -> list[tuple[Entry, Entry]]:
    features = select_feature_entries(entries, settings.features_key, "data.features_key")
    rest = [e for e in entries if all(e.array is not f.array for f in features)]
    labels = select_label_entries(rest, settings.labels_key, "data.labels_key")
    if part != "train" and features and not labels and not select_label_entries(rest, None, ""):
        labels = [replace(f, array=np.full(len(shard_of(f).array), np.nan)) for f in features]
    for role, found in (("features", features), ("labels", labels)):
        if not found:
            raise InputError(
                f"{location} has no {part} {role}; it holds "
                f"{listed(describe_entries(entries)) or 'no array for that part'}. "
                f"Name the array with data.{role}_key=KEY."
            )
        sets = {shard_family(entry.path) for entry in found}
        if len({e.path for e in found}) < len(found) or (
            len(sets) > 1 and not getattr(settings, part)
        ):
            raise InputError(
                f"The {part} {role} could be any of {listed(describe_entries(found))}. Choose the "
                f"array with data.{role}_key=KEY, or the files with data.{part}=PATTERN."
            )
    if len(features) != len(labels):
        raise InputError(
            f"The {part} features are in {listed(features)}, but the labels in {listed(labels)}. "
            "Give each shard of features its own labels."
        )
    return list(zip(features, labels, strict=True))


def _groups_by_shard(groups: list[Entry], shards: int, part: str) -> list[Array | None]:
    if len(groups) not in (0, shards):
        raise InputError(
            f"The {part} data has {shards} shards, but groups in {listed(groups)}. Give each "
            "shard of features its own groups."
        )
    return [without_single_axes(entry.array, 1) for entry in groups] or [None] * shards


def _labelled(
    features: Entry, labels: Entry, groups: Array | None, part_guesses: list[str]
) -> LabelledShard:
    guesses = [*features.guesses, *labels.guesses, *part_guesses]
    with explained_by(guesses):
        found = LabelledShard(
            shard_of(features),
            read_labels(labels.array, str(labels), labels.class_names),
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


def _as_labels(ids: Array) -> list[Label]:
    return [label_from_text(str(value)) for value in ids.tolist()]
