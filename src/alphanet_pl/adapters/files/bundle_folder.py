"""Our own bundle format: a folder of memory-mapped .npy files, described by bundle.json."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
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
from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Samples
from alphanet_pl.core.storage import HeadStorage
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


class _Manifest(BaseModel):
    parts: list[Literal["train", "val", "test"]]
    classes: list[_ClassEntry] = Field(min_length=1)
    features: list[str] | None = None
    counts: list[Annotated[int, Field(ge=0, lt=2**62)]] | None = None
    groups: list[Literal["train", "val", "test"]] = []
    descriptions: bool = False
    per_position: bool = False


@dataclass(frozen=True)
class Manifest:
    """What bundle.json says."""

    parts: list[str]
    classes: Classes
    splits: ClassGroups
    feature_names: list[str] | None = None
    counts: list[int] | None = None
    grouped_parts: Sequence[str] = ()
    has_descriptions: bool = False
    is_per_position: bool = False


def features_path(folder: Path, part: str) -> Path:
    """The file of a part's features."""
    return folder / f"{part}_features.npy"


def labels_path(folder: Path, part: str) -> Path:
    """The file of a part's labels, which are rows of the head."""
    return folder / f"{part}_labels.npy"


def groups_path(folder: Path, part: str) -> Path:
    """The file of a part's groups, which are numbered alike in all parts."""
    return folder / f"groups_{part}.npy"


def manifest_of(
    parts: Iterable[str],
    classes: Classes,
    splits: ClassGroups,
    feature_names: Sequence[str] | None = None,
) -> dict[str, object]:
    """The contents of bundle.json, and of a run's list of classes."""
    rows = zip(classes.labels, classes.names, splits.groups, strict=True)
    entries = [{"label": label, "name": name, "split": split} for label, name, split in rows]
    named = {"features": list(feature_names)} if feature_names else {}
    return {"format": 1, "parts": list(parts), "classes": entries, **named}


def read_manifest(path: Path) -> Manifest:
    """Read and check what `manifest_of` gave."""
    try:
        manifest = _Manifest.model_validate(read_versioned_json(path, FORMAT))
    except ValidationError as error:
        problem = error.errors()[0]
        where = ".".join(map(str, problem["loc"]))
        raise InputError(f"{path} is damaged at {where}: {problem['msg']}. Restore it.") from error
    labels = Classes.of([entry.label for entry in manifest.classes], str(path)).labels
    classes = Classes(labels, [entry.name for entry in manifest.classes])
    splits = ClassGroups([entry.split for entry in manifest.classes])
    if manifest.counts is not None and len(manifest.counts) != len(classes):
        raise InputError(f"{path} is damaged at counts: there is not one a class. Restore it.")
    return Manifest(
        list(manifest.parts),
        classes,
        splits,
        manifest.features,
        manifest.counts,
        manifest.groups,
        manifest.descriptions,
        manifest.per_position,
    )


def write_features_header(file: BinaryIO, shape: tuple[int, int], dtype: DTypeLike) -> None:
    """Begin a .npy file whose rows will follow in pieces."""
    header = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, header)


def finish_bundle(
    folder: Path,
    labels: Mapping[str, Tensor],
    head: Head,
    classes: Classes,
    splits: ClassGroups,
    feature_names: Sequence[str] | None = None,
    *,
    descriptions: Samples | None = None,
    true_counts: Tensor | None = None,
    groups: Mapping[str, Tensor] | None = None,
    storage: HeadStorage | None = None,
    is_per_position: bool = False,
) -> None:
    """Write all but the features. The manifest comes last, and marks the bundle as whole."""
    for part, values in labels.items():
        _save(labels_path(folder, part), values.int())
    added: dict[str, object] = {"per_position": True} if is_per_position else {}
    if descriptions is not None:
        rows = torch.full(head.weight.shape, torch.nan)
        rows[descriptions.labels] = descriptions.features.rows(torch.arange(len(descriptions)))
        _save(folder / DESCRIPTIONS, rows)
        added["descriptions"] = True
    if true_counts is not None:
        added["counts"] = true_counts.tolist()
    if groups:
        for part, values in groups.items():
            _save(groups_path(folder, part), values)
        added["groups"] = list(groups)
    write_bytes(folder / CLASSIFIER, (storage or HeadStorage()).serialise(head))
    manifest = manifest_of(labels, classes, splits, feature_names)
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
        for part, samples in bundle.parts.items():
            with features_path(scratch, part).open("wb") as file:
                write_features_header(file, (len(samples), samples.features.width), dtype)
                for _, chunk in samples.features.chunks():
                    if half and not chunk.half().isfinite().all():
                        raise InputError(
                            f"{samples.features.source} holds {float(chunk.abs().max()):g}, which "
                            "half precision cannot. Convert without --half."
                        )
                    file.write(chunk.numpy().astype(dtype).data)
        labels = {part: samples.labels for part, samples in bundle.parts.items()}
        finish_bundle(
            scratch,
            labels,
            bundle.head,
            bundle.classes,
            bundle.splits,
            bundle.feature_names,
            descriptions=bundle.descriptions,
            true_counts=bundle.true_counts,
            groups=bundle.stated_groups,
            storage=bundle.storage,
            is_per_position=bundle.is_per_position,
        )
