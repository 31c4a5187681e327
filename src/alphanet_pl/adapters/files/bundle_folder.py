"""Our own bundle format: a folder of memory-mapped .npy files, described by bundle.json."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, BinaryIO, Literal

import numpy as np
import torch
from numpy.typing import DTypeLike
from pydantic import BaseModel, Field, ValidationError
from torch import Tensor

from alphanet_pl.adapters.checkpoints.loading import choose_head
from alphanet_pl.adapters.labels.reading import LabelledShard, Labels, read_labels
from alphanet_pl.core.bundle import Bundle, check_width
from alphanet_pl.core.class_changes import ClassChanges
from alphanet_pl.core.class_groups import ClassGroups
from alphanet_pl.core.classes import Classes
from alphanet_pl.core.label_sets import LabelSets
from alphanet_pl.core.samples import Features, Samples, Shard
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.formats.containers import open_container
from alphanet_pl.formats.text import read_versioned_json
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, listed
from alphanet_pl.system.writing import replacing, write_bytes, write_json

# A bundle is written in the oldest format that can hold it, so that earlier releases read it too.
FORMAT = 3
_FIELDS_OF_FORMAT_2 = {"counts", "groups", "descriptions", "per_position"}
MANIFEST = "bundle.json"
CLASSIFIER = "classifier.safetensors"
DESCRIPTIONS = "description_features.npy"
ORIGINAL_CLASSIFIER = "original_classifier.safetensors"
# The name under which `Bundle.unknown_test` is stored like a split.
_UNKNOWN = "unknown"


class _ClassEntry(BaseModel):
    label: int | str
    name: str
    split: Literal["few", "medium", "many"]


class _StoredChanges(BaseModel):
    original_classes: list[int | str] = Field(min_length=1)
    original_names: list[str]
    target: list[Annotated[int, Field(ge=-1, lt=2**31)]]


class Manifest(BaseModel):
    """The stored facts about a data set: a bundle's bundle.json, or a run's classes.json.

    Attributes:
        parts: the splits that are stored.
        counts: each class's number of training samples, if the bundle holds only some of them.
        groups: the splits that have a file of group ids.
        descriptions: whether there is a file of description features.
        per_position: whether the samples are tokens or pixels.
        task: "multilabel" if the label files hold (row, label) pairs.
        counts_are_estimated: whether `counts` were estimated from the head.
        head_rows: the number of classes that the head has, if the last ones are only in the data.
        class_changes: how the classes relate to those of the user's original head.
        unknown_test: whether there are files of test samples whose labels the head lacks.
        unknown_labels: for a multilabel problem, the number of test labels that the head lacks.
    """

    parts: list[Literal["train", "val", "test"]]
    entries: list[_ClassEntry] = Field(alias="classes", min_length=1)
    feature_names: list[str] | None = Field(None, alias="features")
    counts: list[Annotated[int, Field(ge=0, lt=2**62)]] | None = None
    groups: list[Literal["train", "val", "test"]] = []
    descriptions: bool = False
    per_position: bool = False
    task: Literal["multilabel"] | None = None
    counts_are_estimated: bool = False
    head_rows: int | None = Field(None, ge=1)
    class_changes: _StoredChanges | None = None
    unknown_test: bool = False
    unknown_labels: int = Field(0, ge=0, lt=2**31)

    @cached_property
    def classes(self) -> Classes:
        """Each class's label and name."""
        return Classes([each.label for each in self.entries], [each.name for each in self.entries])

    @cached_property
    def splits(self) -> ClassGroups:
        """Each class's group: few, medium or many."""
        return ClassGroups([entry.split for entry in self.entries])


def features_path(folder: Path, split: str) -> Path:
    """Return the file of a split's features."""
    return folder / f"{split}_features.npy"


def labels_path(folder: Path, split: str) -> Path:
    """Return the file of a split's labels, which are stored as rows of the head."""
    return folder / f"{split}_labels.npy"


def groups_path(folder: Path, split: str) -> Path:
    """Return the file of a split's group ids, which are numbered alike in all splits."""
    return folder / f"groups_{split}.npy"


def manifest_of(
    parts: Iterable[str],
    classes: Classes,
    splits: ClassGroups,
    feature_names: Sequence[str] | None = None,
) -> dict[str, object]:
    """Build the fields that every manifest has, as plain values."""
    rows = zip(classes.labels, classes.names, splits.groups, strict=True)
    entries = [{"label": label, "name": name, "split": split} for label, name, split in rows]
    named = {"features": list(feature_names)} if feature_names else {}
    return {"format": 1, "parts": list(parts), "classes": entries, **named}


def read_manifest(path: Path) -> Manifest:
    """Read and check a manifest."""
    try:
        manifest = Manifest.model_validate(read_versioned_json(path, FORMAT))
    except ValidationError as error:
        problem = error.errors()[0]
        where = ".".join(map(str, problem["loc"]))
        raise InputError(f"{path} is damaged at {where}: {problem['msg']}. Restore it.") from error
    n_classes = len(Classes.of(manifest.classes.labels, str(path)))
    if manifest.counts is not None and len(manifest.counts) != n_classes:
        raise InputError(f"{path} is damaged: it does not have one count a class. Restore it.")
    if (manifest.head_rows or 0) > n_classes:
        raise InputError(f"{path} is damaged: head_rows exceeds its classes. Restore it.")
    return manifest


def write_features_header(file: BinaryIO, shape: tuple[int, int], dtype: DTypeLike) -> None:
    """Begin a .npy file whose rows will follow in pieces."""
    header = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, header)


def complete_bundle(folder: Path, bundle: Bundle) -> None:
    """Write all but the splits' features. The manifest comes last, and marks the bundle as whole.

    The bundle may list more classes than its head has rows. The last ones are then read back as
    labels that the head lacks.
    """
    splits = [split for split, samples in bundle.parts.items() if len(samples)]
    for split in splits:
        labels, sets = bundle.parts[split].labels, bundle.parts[split].label_sets
        labels = labels if sets is None else sets.to_pairs()
        _save(labels_path(folder, split), labels.int())
    if (unknown := bundle.unknown_test) is not None:
        _write_features(features_path(folder, _UNKNOWN), unknown.features, half=False)
        _save(labels_path(folder, _UNKNOWN), unknown.labels.int())
    if missed := bundle.unknown_labels:
        _save(labels_path(folder, _UNKNOWN), missed.to_pairs().int())
    if (described := bundle.descriptions) is not None:
        rows = torch.full((len(bundle.classes), bundle.head.width), torch.nan)
        rows[described.labels] = described.features.rows(torch.arange(len(described)))
        _save(folder / DESCRIPTIONS, rows[: bundle.head.classes])
    for split, ids in (bundle.stated_groups or {}).items():
        _save(groups_path(folder, split), ids)
    write_bytes(folder / CLASSIFIER, bundle.storage.serialise(bundle.head))
    if changes := bundle.changes:
        changes.original.save(folder / ORIGINAL_CLASSIFIER)
    fields = {
        "per_position": bundle.is_per_position,
        "descriptions": described is not None,
        "counts": None if bundle.true_counts is None else bundle.true_counts.tolist(),
        "groups": list(bundle.stated_groups or ()),
        "task": MULTILABEL.name if bundle.task is MULTILABEL else None,
        "counts_are_estimated": bundle.counts_are_estimated,
        "head_rows": bundle.head.classes if bundle.head.classes < len(bundle.classes) else None,
        "class_changes": changes and changes.describe(),
        "unknown_test": unknown is not None,
        "unknown_labels": missed and missed.n_labels,
    }
    fields = {key: value for key, value in fields.items() if value}
    is_format_3 = "train" not in splits or not fields.keys() <= _FIELDS_OF_FORMAT_2
    manifest = manifest_of(splits, bundle.classes, bundle.splits, bundle.feature_names)
    write_json(
        folder / MANIFEST, manifest | {"format": 3 if is_format_3 else 2 if fields else 1} | fields
    )


def _save(path: Path, values: Tensor) -> None:
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.save(file, values.numpy())


def write_bundle(bundle: Bundle, folder: Path, *, half: bool = False) -> None:
    """Write a whole bundle into a new folder, atomically."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists and is left as it is. Choose a new folder.")
    with replacing(folder.absolute()) as scratch:
        scratch.mkdir()
        for split, samples in bundle.parts.items():
            if len(samples):
                _write_features(features_path(scratch, split), samples.features, half)
        complete_bundle(scratch, bundle)


def _write_features(path: Path, features: Features, half: bool) -> None:
    dtype = np.float16 if half else np.float32
    with replacing(path) as scratch, scratch.open("wb") as file:
        write_features_header(file, (len(features), features.width), dtype)
        for _, chunk in features.chunks():
            if half and not chunk.half().isfinite().all():
                raise InputError(
                    f"{features.source} holds {float(chunk.abs().max()):g}, which half precision "
                    "cannot store. Convert without --half."
                )
            file.write(chunk.numpy().astype(dtype).data)


def list_bundle_files(folder: Path, manifest: Manifest, splits: Collection[str]) -> list[Path]:
    """List the files that hold these splits' samples, and any original head."""
    names: list[str] = [split for split in manifest.parts if split in splits]
    names += [_UNKNOWN] * (manifest.unknown_test and "test" in splits)
    files = [path(folder, name) for name in names for path in (features_path, labels_path)]
    files += [labels_path(folder, _UNKNOWN)] * bool(manifest.unknown_labels and "test" in splits)
    files += [groups_path(folder, split) for split in manifest.groups if split in splits]
    return files + [folder / ORIGINAL_CLASSIFIER] * bool(manifest.class_changes)


def read_bundle_split(folder: Path, manifest: Manifest, split: str) -> LabelledShard:
    """Read a split's samples. Their labels are indices into the manifest's classes."""
    features, labels = features_path(folder, split), labels_path(folder, split)
    groups = read_single_array(groups_path(folder, split)) if split in manifest.groups else None
    shard = Shard(read_single_array(features), str(features))
    if manifest.task is None:
        values = read_single_array(labels)
        return LabelledShard(shard, read_labels(values, str(labels)), groups=groups)
    sets = _read_pairs(labels, (len(shard.array), len(manifest.classes)))
    offsets = np.r_[0, sets.sizes.cumsum(0).numpy()]
    found = Labels([*range(sets.n_labels)], sets.labels.numpy(), str(labels), offsets=offsets)
    return LabelledShard(shard, found, groups=groups)


def _read_pairs(path: Path, shape: tuple[int, int]) -> LabelSets:
    """Read a file of (row, label) pairs for so many samples and labels."""
    values = read_single_array(path)
    are_pairs = values.ndim == 2 and len(values) == 2 and values.dtype.kind == "i"
    if not are_pairs or ((values < 0) | (np.transpose([shape]) <= values)).any():
        raise InputError(f"{path} does not hold pairs of a row and a label. Restore the bundle.")
    rows, columns = values.astype(np.int64)
    return LabelSets.from_pairs(rows, columns, *shape)


def restore_changes(bundle: Bundle, folder: Path, manifest: Manifest) -> Bundle:
    """Add what a folder stores about the user's original head and the labels that it lacks."""
    if manifest.unknown_test and bundle.test is not None:
        unknown = read_bundle_split(folder, manifest, _UNKNOWN)
        features = Features([unknown.shard])
        check_width(features, bundle.head, str(folder / CLASSIFIER))
        labels = torch.from_numpy(unknown.labels.codes) + len(bundle.classes)
        bundle = replace(bundle, unknown_test=Samples(features, labels))
    if manifest.unknown_labels and bundle.test is not None:
        shape = len(bundle.test), manifest.unknown_labels
        bundle = replace(bundle, unknown_labels=_read_pairs(labels_path(folder, _UNKNOWN), shape))
    if (stored := manifest.class_changes) is None:
        return bundle
    path = folder / ORIGINAL_CLASSIFIER
    original = choose_head(open_container(path)).head()
    sizes = {len(stored.target), len(stored.original_classes), len(stored.original_names)}
    is_whole = sizes == {original.classes} and max(stored.target) < len(bundle.classes)
    if not is_whole or original.width != bundle.head.width:
        raise InputError(f"{path} does not fit {folder / MANIFEST}. Restore the bundle.")
    classes = Classes(stored.original_classes, stored.original_names)
    changes = ClassChanges(original, classes, torch.tensor(stored.target), len(bundle.classes))
    return replace(bundle, changes=changes)


def read_single_array(path: Path) -> Array:
    """Read a file that must hold exactly one array."""
    container = open_container(path)
    container.refuse_code()
    if len(container.arrays) != 1:
        raise InputError(
            f"{path} holds {len(container.arrays)} arrays ({listed(container.arrays)}). Save the "
            "one that is meant alone, as with numpy.save."
        )
    return next(iter(container.arrays.values()))
