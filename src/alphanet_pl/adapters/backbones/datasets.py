"""Labelled samples before extraction: class folders, lists, CIFAR-100-LT and tables of text."""

import logging
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from alphanet_pl.adapters.backbones.preprocessing import open_image
from alphanet_pl.adapters.files.file_names import assign_parts
from alphanet_pl.adapters.labels.reading import plain_labels
from alphanet_pl.adapters.tables.texts import read_text_parts
from alphanet_pl.core.bundle import SPLITS
from alphanet_pl.core.classes import normalised
from alphanet_pl.formats.containers import open_container
from alphanet_pl.formats.text import read_column, read_lines
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, listed, of_kind

log = logging.getLogger(__name__)

_SUFFIXES = {".jpg", ".jpeg", ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".ppm", ".pgm"}
_CIFAR_CLASSES = 100
_CIFAR_IMBALANCE = 100


@dataclass(frozen=True, eq=False)
class RawSplit:
    """The training, validation or test samples, as image files, pixels or texts, with labels.

    `label_names` has the name of each integer label, if the split records them.
    """

    samples: Sequence[Path] | Sequence[str] | Array
    labels: Array
    source: str
    label_names: Sequence[str] | Mapping[int, str] | None = None

    def __len__(self) -> int:
        return len(self.labels)

    def load(self, row: int) -> Image.Image | str:
        """Read one sample."""
        sample = self.samples[row]
        if isinstance(sample, np.ndarray):
            return Image.fromarray(sample)
        return open_image(sample) if isinstance(sample, Path) else sample

    def select(self, mask: Array) -> "RawSplit":
        """Keep only the rows where the mask is True."""
        if mask.all():
            return self
        rows = np.flatnonzero(mask)
        samples: Any = self.samples
        kept = samples[rows] if isinstance(samples, np.ndarray) else [samples[row] for row in rows]
        return replace(self, samples=kept, labels=self.labels[rows])


@dataclass(frozen=True)
class RawDataset:
    """A data set's splits, and what is known of its classes.

    Attributes:
        splits: those of "train", "val" and "test" that exist. There is one of the first two.
        names: a name to show for each row of the head.
        classes: the label of each row of the head, if the user listed them.
        folders: the class folders of all splits, sorted as text.
        folder_order: "text" or "natural", if the user said how training sorted the folders.
        is_listed: the samples come from `path label` lists.
        task: "multiclass" or "multilabel", if the user said which.
        guesses: how the files were read, where that was a guess.
    """

    splits: dict[str, RawSplit]
    names: Sequence[str] | None = None
    classes: Sequence[str] | None = None
    folders: Sequence[str] | None = None
    folder_order: str | None = None
    is_listed: bool = False
    task: str | None = None
    guesses: Sequence[str] = ()

    @property
    def main(self) -> str:
        """The split that shows how classes are named: training, or else validation."""
        return "train" if "train" in self.splits else "val"


def _find_splits(root: Path, paths: Iterable[Path]) -> dict[str, Path]:
    """Find each split's folder or file, by the same words as for feature files."""
    stems = {path: path.stem for path in sorted(paths)}
    assigned = assign_parts(stems.values())
    named = {path: assigned.get(stem) for path, stem in stems.items()}
    splits: dict[str, Path] = {}
    for split in SPLITS:
        found = [path for path in named if named[path] == split]
        found = [path for path in found if path.stem == split] or found
        if len(found) > 1 and split == "train":
            raise InputError(
                f"The {split} images could be any of {listed(found)}. Name one of them {split}."
            )
        splits |= {split: found[0]} if len(found) == 1 else {}
    if splits and (others := [path.name for path in named if path not in splits.values()]):
        log.warning(
            f"{root} also has {listed(others)}, which is not used. To use it, name it val or test."
        )
    return splits


def read_class_folders(root: Path) -> RawDataset:
    """Read images that are arranged as ROOT/PART/CLASS/image, as for torchvision's ImageFolder."""
    folders = _find_splits(root, _list_folders(root) if root.is_dir() else ())
    main = "train" if "train" in folders else "val"
    if main not in folders:
        raise InputError(
            f"{root / 'train'} is not a folder. Arrange images as train/CLASS/image, with val/ and "
            "test/ alike, or list them with --train LIST."
        )
    splits, classes = {}, set()
    for split, folder in folders.items():
        inside = _list_folders(folder)
        found = [
            (path, each.name)
            for each in inside
            for path in sorted(each.rglob("*"))
            if path.suffix.lower() in _SUFFIXES and not path.name.startswith(".")
        ]
        if found:
            paths, labels = zip(*found, strict=True)
            splits[split] = RawSplit(paths, np.array(labels), str(folder))
            classes |= {each.name for each in inside}
        elif split == main:
            raise InputError(f"{folder} has no images. Arrange them as {folder}/CLASS/image.")
        else:
            log.warning(f"{folder} has no images in class folders, so it is left out.")
    return RawDataset(splits, folders=sorted(classes))


def _list_folders(folder: Path) -> list[Path]:
    inside = (path for path in folder.iterdir() if path.is_dir() and not path.name.startswith("."))
    return sorted(inside, key=lambda path: path.name)


def read_lists(root: Path, lists: Mapping[str, Path]) -> RawDataset:
    """Read each split from a file of `path label` lines, whose paths start from `root`."""
    splits = {split: _read_list(root, path) for split, path in lists.items()}
    return RawDataset(splits, is_listed=True)


def _read_list(root: Path, path: Path) -> RawSplit:
    images, labels = [], []
    for number, line in read_lines(path):
        found = re.fullmatch(r"(.*\S)\s+([0-9]{1,15})", line)
        if not found:
            raise InputError(
                f"{path}, line {number}: {line[:80]!r} does not end in a label. "
                "Write an image's path, a space and a whole number on each line."
            )
        name = found[1].strip('"')
        # Lists written on Windows or macOS spell separators and accents their own way.
        spellings = (name, name.replace("\\", "/"))
        forms = (f for s in spellings for f in (s, normalised(s), unicodedata.normalize("NFD", s)))
        image = next((root / form for form in forms if (root / form).is_file()), None)
        if image is None:
            raise InputError(
                f"{path}, line {number}: {root / name} does not exist. "
                "Correct the line, or give the folder that the paths start from with --images."
            )
        images.append(image)
        labels.append(int(found[2]))
    if not images:
        raise InputError(f"{path} lists no image. Write `path label` on each line.")
    return RawSplit(images, np.array(labels), str(path))


def read_texts(location: Path, text_key: str | None, labels_key: str | None) -> RawDataset:
    """Read a folder of tables, or one table, with a column of texts and one of labels."""
    tables = read_text_parts(location, text_key, labels_key)
    notes = [note for table in tables.values() for note in table.notes]
    for note in of_kind(notes, "note", "warning"):
        log.warning(note)
    splits = {
        name: RawSplit(t.texts, t.labels, t.source, t.class_names) for name, t in tables.items()
    }
    return RawDataset(splits, guesses=of_kind(notes, "guess"))


def read_cifar(folder: Path) -> RawDataset:
    """Read .npz files of images as they are, or CIFAR-100's download cut to a long tail."""
    files = _find_splits(folder, folder.glob("[!.]*.npz"))
    if "train" in files:
        splits = {split: _read_pixels(path, "images", "labels") for split, path in files.items()}
        names_file = folder / "label_names.txt"
        names = read_column(names_file) if names_file.exists() else None
        return RawDataset(splits, names=names)
    official = next(
        (f for f in (folder, folder / "cifar-100-python") if (f / "meta").is_file()), None
    )
    if official is None:
        raise InputError(
            f"{folder} holds neither train.npz nor cifar-100-python/. Unpack the Python version "
            "of CIFAR-100 there, from https://www.cs.toronto.edu/~kriz/cifar.html."
        )
    train, test = (
        _read_pixels(official / split, "data", "fine_labels") for split in ("train", "test")
    )
    assert isinstance(train.samples, np.ndarray)
    kept = _draw_long_tail(train.labels)
    splits = {
        "train": RawSplit(train.samples[kept], train.labels[kept], train.source),
        "test": test,
    }
    return RawDataset(splits, names=_read_arrays(official / "meta", "fine_label_names")[0].tolist())


def _draw_long_tail(labels: Array) -> Array:
    """Draw the rows that RIDE keeps, which depend on NumPy's legacy generator with seed 0."""
    generator = np.random.RandomState(0)
    kept = []
    for label in range(_CIFAR_CLASSES):
        rows = np.flatnonzero(labels == label)
        generator.shuffle(rows)
        share = (1 / _CIFAR_IMBALANCE) ** (label / (_CIFAR_CLASSES - 1))
        kept.append(rows[: int(len(labels) / _CIFAR_CLASSES * share)])
    return np.concatenate(kept)


def _read_arrays(path: Path, *keys: str) -> list[Array]:
    container = open_container(path)
    for key in keys:
        container.require(key)
        if key not in container.arrays:
            container.refuse_code()
            raise InputError(f"{path} has no array {key}, only {listed(container.arrays)}. Add it.")
    return [container.arrays[key] for key in keys]


def _read_pixels(path: Path, images_key: str, labels_key: str) -> RawSplit:
    images, labels = _read_arrays(path, images_key, labels_key)
    labels = plain_labels(labels, str(path))
    if images.shape[1:] == (3 * 32 * 32,):
        images = images.reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1)
    if images.shape != (len(labels), 32, 32, 3) or images.dtype != np.uint8:
        raise InputError(
            f"{path}: the images have shape {images.shape} and type {images.dtype}. "
            f"Give a uint8 array of shape ({len(labels)}, 32, 32, 3): one image a label."
        )
    return RawSplit(images, labels, str(path))
