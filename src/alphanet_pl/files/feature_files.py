"""Finding each part's features and labels among users' files, by name and by content."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from alphanet_pl.bundle.bundle import PARTS
from alphanet_pl.bundle.labels import LabelledShard, Labels
from alphanet_pl.bundle.samples import Shard, without_single_axes
from alphanet_pl.files.formats.containers import SUFFIXES, open_container
from alphanet_pl.files.formats.text import read_column
from alphanet_pl.files.settings import DataSettings
from alphanet_pl.system.buffers import Array, is_real
from alphanet_pl.system.errors import InputError, listed

_PART_WORDS = {
    "train": "train", "training": "train", "test": "test", "testing": "test",
    "val": "val", "valid": "val", "validation": "val", "dev": "val",
}  # fmt: skip
_FEATURE_WORDS = {"feats", "feat", "features", "feature", "x", "embeddings", "embedding", "emb"}
_LABEL_WORDS = {"labels", "label", "y", "targets", "target"}
_NEVER_LABELS = {"idxs", "idx", "index", "indices", "ids", "id", "paths", "names", "classes"}
_SHARD_WORDS = {"part", "shard", "chunk", "of"}


@dataclass(frozen=True)
class _Entry:
    """One array. `words` is what its name says beyond the part that it belongs to."""

    path: Path
    key: str
    array: Array
    part: str | None
    words: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.path}[{self.key}]" if self.key else str(self.path)


def feature_files(settings: DataSettings, location: Path) -> dict[Path, str | None]:
    """The files to read, each with the part that its name or a setting assigns to it."""
    if location.is_file():
        return {location: None}
    if not location.is_dir():
        raise InputError(f"{location} does not exist. Check data.features.")
    files: dict[Path, str | None] = {}
    patterns = {part: getattr(settings, part) for part in PARTS}
    wanted = settings.parts
    for part in wanted:
        if patterns[part]:
            matches = [path for path in location.iterdir() if path.match(patterns[part])]
            if not matches:
                raise InputError(f"No file matches {location / patterns[part]}. Check data.{part}.")
            files |= dict.fromkeys(matches, part)
    readable = [path for path in location.iterdir() if _is_readable(path)]
    for path in readable:
        named = _part_of(_words(path.stem))
        if named in wanted and not patterns[named]:
            files.setdefault(path, named)
    if not files and len(readable) == 1:
        return {readable[0]: None}
    if "train" not in files.values():
        raise InputError(
            f"{location} has no file with 'train' in its name and one of the endings "
            f"{listed(SUFFIXES)}. Rename the training file, or name it with data.train=NAME."
        )
    return {path: files[path] for path in sorted(files, key=_natural_order)}


def read_parts(settings: DataSettings, location: Path) -> dict[str, list[LabelledShard]]:
    files = feature_files(settings, location)
    entries = [entry for path, part in files.items() for entry in _entries(path, part)]
    if not any(entry.part == "train" for entry in entries):
        entries = [
            _Entry(entry.path, entry.key, entry.array, entry.part or "train", entry.words)
            for entry in entries
        ]
    parts = {}
    for part in settings.parts:
        own = [entry for entry in entries if entry.part == part]
        if part == "train" or own or part in files.values():
            parts[part] = _shards(own, part, settings, location)
    return parts


def read_unlabelled(path: Path, key: str | None) -> Shard:
    entries = _entries(path, None)
    found = _features_among(entries, key)
    if len(found) != 1:
        raise InputError(
            f"{path} has {len(found)} arrays that could be the features; it holds "
            f"{listed(_described(entries)) or 'no array'}. Choose one with --features-key."
        )
    return Shard(without_single_axes(found[0].array, 2), str(found[0]))


def _is_readable(path: Path) -> bool:
    is_label_text = path.suffix.lower() == ".txt" and bool(_LABEL_WORDS & {*_words(path.stem)})
    return not path.name.startswith(".") and (path.suffix.lower() in SUFFIXES or is_label_text)


def _words(name: str) -> list[str]:
    # classifier-balancing writes trainfeat_all.pkl.
    spaced = re.sub(r"(train|val|test)(feat|label)", r"\1_\2", name.lower())
    return re.findall(r"[^\W\d_]+|\d+", spaced)


def _part_of(words: Sequence[str]) -> str | None:
    return next((_PART_WORDS[word] for word in words if word in _PART_WORDS), None)


def _natural_order(path: Path) -> list[str]:
    return [word.zfill(12) if word.isdigit() else word for word in _words(path.name)]


def _entries(path: Path, file_part: str | None) -> list[_Entry]:
    if path.suffix.lower() == ".txt":
        arrays = {"": np.array(read_column(path))}
    else:
        container = open_container(path)
        container.refuse_foreign()
        arrays = container.arrays
    entries = []
    for key, array in arrays.items():
        words = _words(path.stem if key == "" or (key == "arr_0" and len(arrays) == 1) else key)
        rest = tuple(word for word in words if word not in _PART_WORDS)
        entries.append(_Entry(path, key, array, file_part or _part_of(words), rest))
    return entries


def _choose(
    entries: list[_Entry], key: str | None, usual: set[str], fits: Callable[[_Entry], bool]
) -> list[_Entry]:
    if key is not None:
        exact = [entry for entry in entries if entry.key == key]
        return exact or [entry for entry in entries if list(entry.words) == _words(key)]
    named = [entry for entry in entries if usual & {*entry.words}]
    return [entry for entry in named if fits(entry)] or named or list(filter(fits, entries))


def _features_among(entries: list[_Entry], key: str | None) -> list[_Entry]:
    others = [entry for entry in entries if key or not _LABEL_WORDS & {*entry.words}]
    return _choose(others, key, _FEATURE_WORDS, lambda e: e.array.ndim == 2 and is_real(e.array))


def _labels_among(entries: list[_Entry], key: str | None) -> list[_Entry]:
    others = [entry for entry in entries if key or not _NEVER_LABELS & {*entry.words}]
    return _choose(others, key, _LABEL_WORDS, lambda entry: entry.array.ndim == 1)


def _described(entries: list[_Entry]) -> list[str]:
    return [f"{entry} {entry.array.shape}" for entry in entries]


def _shards(
    entries: list[_Entry], part: str, settings: DataSettings, location: Path
) -> list[LabelledShard]:
    features = _features_among(entries, settings.features_key)
    labels = _labels_among(
        [e for e in entries if all(e is not f for f in features)], settings.labels_key
    )
    for role, found in (("features", features), ("labels", labels)):
        if not found:
            raise InputError(
                f"{location} has no {part} {role}; it holds "
                f"{listed(_described(entries)) or 'no array for that part'}. "
                f"Name the array with data.{role}_key=KEY."
            )
        files = {(e.path.suffix, *_unnumbered(e.path)) for e in found}
        if len({e.path for e in found}) < len(found) or (
            len(files) > 1 and not getattr(settings, part)
        ):
            raise InputError(
                f"The {part} {role} could be any of {listed(_described(found))}. Choose the array "
                f"with data.{role}_key=KEY, or the files with data.{part}=PATTERN."
            )
    if len(features) != len(labels):
        raise InputError(
            f"The {part} features are in {listed(features)}, but the labels in {listed(labels)}. "
            "Give each shard of features its own labels."
        )
    return [
        LabelledShard(
            Shard(without_single_axes(feature.array, 2), str(feature)),
            Labels.of(label.array, str(label)),
        )
        for feature, label in zip(features, labels, strict=True)
    ]


def _unnumbered(path: Path) -> list[str]:
    """A file's name as all shards of one set have it."""
    words = _words(path.stem)
    is_numbered = any(word.isdigit() for word in words)
    return [str(is_numbered), *(w for w in words if not w.isdigit() and w not in _SHARD_WORDS)]
