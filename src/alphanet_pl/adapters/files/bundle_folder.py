"""Our own bundle format: a folder of memory-mapped .npy files, described by bundle.json."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Annotated, BinaryIO, Literal

import numpy as np
import torch
from numpy.typing import DTypeLike
from pydantic import BaseModel, Field, ValidationError
from torch import Tensor

from alphanet_pl.core.bundle import Bundle
from alphanet_pl.core.class_groups import ClassGroups
from alphanet_pl.core.classes import Classes
from alphanet_pl.formats.text import read_versioned_json
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.writing import replacing, write_bytes, write_json

# Format 2 adds counts, groups and descriptions. A bundle with none is still written as format 1.
FORMAT = 2
MANIFEST = "bundle.json"
CLASSIFIER = "classifier.safetensors"
DESCRIPTIONS = "description_features.npy"


class _ClassEntry(BaseModel):
    label: int | str
    name: str
    split: Literal["few", "medium", "many"]


class Manifest(BaseModel):
    """The stored facts about a data set: a bundle's bundle.json, or a run's classes.json.

    Attributes:
        parts: the splits that are stored.
        counts: each class's number of training samples, if the bundle holds only some of them.
        groups: the splits that have a file of group ids.
        descriptions: whether there is a file of description features.
        per_position: whether the samples are tokens or pixels.
    """

    parts: list[Literal["train", "val", "test"]]
    entries: list[_ClassEntry] = Field(alias="classes", min_length=1)
    feature_names: list[str] | None = Field(None, alias="features")
    counts: list[Annotated[int, Field(ge=0, lt=2**62)]] | None = None
    groups: list[Literal["train", "val", "test"]] = []
    descriptions: bool = False
    per_position: bool = False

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
    return manifest


def write_features_header(file: BinaryIO, shape: tuple[int, int], dtype: DTypeLike) -> None:
    """Begin a .npy file whose rows will follow in pieces."""
    header = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, header)


def complete_bundle(folder: Path, bundle: Bundle) -> None:
    """Write all but the features. The manifest comes last, and marks the bundle as complete."""
    for split, samples in bundle.parts.items():
        _save(labels_path(folder, split), samples.labels.int())
    added: dict[str, object] = {"per_position": True} if bundle.is_per_position else {}
    if (described := bundle.descriptions) is not None:
        rows = torch.full(bundle.head.weight.shape, torch.nan)
        rows[described.labels] = described.features.rows(torch.arange(len(described)))
        _save(folder / DESCRIPTIONS, rows)
        added["descriptions"] = True
    if bundle.true_counts is not None:
        added["counts"] = bundle.true_counts.tolist()
    if bundle.stated_groups:
        for split, ids in bundle.stated_groups.items():
            _save(groups_path(folder, split), ids)
        added["groups"] = list(bundle.stated_groups)
    write_bytes(folder / CLASSIFIER, bundle.storage.serialise(bundle.head))
    manifest = manifest_of(bundle.parts, bundle.classes, bundle.splits, bundle.feature_names)
    write_json(folder / MANIFEST, manifest | {"format": FORMAT} | added if added else manifest)


def _save(path: Path, values: Tensor) -> None:
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.save(file, values.numpy())


def write_bundle(bundle: Bundle, folder: Path, *, half: bool = False) -> None:
    """Write a whole bundle into a new folder, atomically."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists and is left as it is. Choose a new folder.")
    dtype = np.float16 if half else np.float32
    with replacing(folder.absolute()) as scratch:
        scratch.mkdir()
        for split, samples in bundle.parts.items():
            with features_path(scratch, split).open("wb") as file:
                write_features_header(file, (len(samples), samples.features.width), dtype)
                for _, chunk in samples.features.chunks():
                    if half and not chunk.half().isfinite().all():
                        raise InputError(
                            f"{samples.features.source} holds {float(chunk.abs().max()):g}, which "
                            "half precision cannot store. Convert without --half."
                        )
                    file.write(chunk.numpy().astype(dtype).data)
        complete_bundle(scratch, bundle)
