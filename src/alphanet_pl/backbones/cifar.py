"""CIFAR-100, from the official download or from arrays of images."""

from pathlib import Path

import numpy as np

from alphanet_pl.backbones.image_sets import ImageSet, ImageSource, find_parts
from alphanet_pl.bundle.classes import plain_labels
from alphanet_pl.files.formats.containers import open_container
from alphanet_pl.files.formats.text import read_column
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, listed

CLASSES = 100
_IMBALANCE = 100


def read_cifar(folder: Path) -> ImageSource:
    """Arrays are taken as they are. The official training set is cut to RIDE's long tail."""
    files = find_parts(folder, folder.glob("[!.]*.npz"))
    if "train" in files:
        parts = {part: _read(path, "images", "labels") for part, path in files.items()}
        names_file = folder / "label_names.txt"
        names = read_column(names_file) if names_file.exists() else None
        return ImageSource(parts, names=names)
    official = next(
        (f for f in (folder, folder / "cifar-100-python") if (f / "meta").is_file()), None
    )
    if official is None:
        raise InputError(
            f"{folder} holds neither train.npz nor cifar-100-python/. Unpack the Python version "
            "of CIFAR-100 there, from https://www.cs.toronto.edu/~kriz/cifar.html."
        )
    train, test = (_read(official / part, "data", "fine_labels") for part in ("train", "test"))
    assert isinstance(train.images, np.ndarray)
    kept = long_tail(train.labels)
    parts = {"train": ImageSet(train.images[kept], train.labels[kept], train.source), "test": test}
    return ImageSource(parts, names=_arrays(official / "meta", "fine_label_names")[0].tolist())


def long_tail(labels: Array) -> Array:
    """The rows that RIDE keeps, which depend on NumPy's legacy generator with seed 0."""
    generator = np.random.RandomState(0)
    kept = []
    for label in range(CLASSES):
        rows = np.flatnonzero(labels == label)
        generator.shuffle(rows)
        kept.append(
            rows[: int(len(labels) / CLASSES * (1 / _IMBALANCE) ** (label / (CLASSES - 1)))]
        )
    return np.concatenate(kept)


def _arrays(path: Path, *keys: str) -> list[Array]:
    container = open_container(path)
    for key in keys:
        container.require(key)
        if key not in container.arrays:
            container.refuse_foreign()
            raise InputError(f"{path} has no array {key}, only {listed(container.arrays)}. Add it.")
    return [container.arrays[key] for key in keys]


def _read(path: Path, images_key: str, labels_key: str) -> ImageSet:
    images, labels = _arrays(path, images_key, labels_key)
    labels = plain_labels(labels, str(path))
    if images.shape[1:] == (3 * 32 * 32,):
        images = images.reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1)
    if images.shape != (len(labels), 32, 32, 3) or images.dtype != np.uint8:
        raise InputError(
            f"{path}: the images have shape {images.shape} and type {images.dtype}. "
            f"Give {len(labels)} × 32 × 32 × 3 bytes, one image a label."
        )
    return ImageSet(images, labels, str(path))
