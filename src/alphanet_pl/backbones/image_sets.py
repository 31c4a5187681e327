"""Labelled images, from class folders or from `path label` lists."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from alphanet_pl.backbones.preprocessing import open_image
from alphanet_pl.bundle.bundle import PARTS
from alphanet_pl.bundle.classes import normalised
from alphanet_pl.files.formats.text import read_lines
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError

_SUFFIXES = {".jpg", ".jpeg", ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".ppm", ".pgm"}


@dataclass(frozen=True, eq=False)
class ImageSet:
    images: Sequence[Path] | Array
    labels: Array
    source: str

    def __len__(self) -> int:
        return len(self.labels)

    def image(self, row: int) -> Image.Image:
        item = self.images[row]
        return open_image(item) if isinstance(item, Path) else Image.fromarray(item)


@dataclass(frozen=True)
class ImageSource:
    """`classes` is the order of the head's rows, where the images' layout implies one."""

    parts: dict[str, ImageSet]
    names: Sequence[str] | None = None
    classes: Sequence[str] | None = None


def read_class_folders(root: Path) -> ImageSource:
    """ROOT/{train,val,test}/CLASS/image, with classes in the order of torchvision's ImageFolder."""
    if not (root / "train").is_dir():
        raise InputError(
            f"{root / 'train'} is not a folder. Arrange images as train/CLASS/image, with val/ and "
            "test/ alike, or list them with --train LIST."
        )
    parts = {}
    for part in (part for part in PARTS if (root / part).is_dir()):
        found = [
            (path, folder.name)
            for folder in _class_folders(root / part)
            for path in sorted(folder.rglob("*"))
            if path.suffix.lower() in _SUFFIXES and not path.name.startswith(".")
        ]
        if not found:
            raise InputError(
                f"{root / part} has no images in class folders. Add some, or remove it."
            )
        paths, labels = zip(*found, strict=True)
        parts[part] = ImageSet(paths, np.array(labels), str(root / part))
    return ImageSource(parts, classes=[folder.name for folder in _class_folders(root / "train")])


def _class_folders(folder: Path) -> list[Path]:
    inside = (path for path in folder.iterdir() if path.is_dir() and not path.name.startswith("."))
    return sorted(inside, key=lambda path: path.name)


def read_lists(root: Path, lists: Mapping[str, Path]) -> ImageSource:
    parts = {part: _read_list(root, path) for part, path in lists.items()}
    return ImageSource(parts, names=_folder_names(parts["train"]))


def _read_list(root: Path, path: Path) -> ImageSet:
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
    return ImageSet(images, np.array(labels), str(path))


def _folder_names(train: ImageSet) -> list[str] | None:
    """The images' folders as class names, if each class has one of its own."""
    pairs = sorted(
        {(int(n), Path(p).parent.name) for n, p in zip(train.labels, train.images, strict=True)}
    )
    labels, names = zip(*pairs, strict=True)
    is_one_each = list(labels) == list(range(len(pairs))) and len(set(names)) == len(pairs)
    return list(names) if is_one_each else None
