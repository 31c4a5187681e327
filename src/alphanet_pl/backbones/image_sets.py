"""Labelled images, from class folders or from `path label` lists."""

import logging
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from alphanet_pl.backbones.preprocessing import open_image
from alphanet_pl.bundle.bundle import PARTS
from alphanet_pl.bundle.classes import normalised
from alphanet_pl.formats.text import read_lines
from alphanet_pl.inputs.file_names import part_in_name
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, listed

log = logging.getLogger(__name__)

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
    """`classes` are in the order of the head's rows. `folders` name classes, sorted as text."""

    parts: dict[str, ImageSet]
    names: Sequence[str] | None = None
    classes: Sequence[str] | None = None
    folders: Sequence[str] | None = None


def find_parts(root: Path, paths: Iterable[Path]) -> dict[str, Path]:
    """The folder or file of each part, by the words that feature files go by."""
    named = {path: part_in_name(path.stem) for path in sorted(paths)}
    parts: dict[str, Path] = {}
    for part in PARTS:
        found = [path for path in named if named[path] == part]
        found = [path for path in found if path.stem == part] or found
        if len(found) > 1 and part == "train":
            raise InputError(
                f"The {part} images could be any of {listed(found)}. Name one of them {part}."
            )
        parts |= {part: found[0]} if len(found) == 1 else {}
    if "train" in parts and (others := [path.name for path in named if path not in parts.values()]):
        log.warning(
            f"{root} also has {listed(others)}, which is not used. Name a part val or test."
        )
    return parts


def read_class_folders(root: Path) -> ImageSource:
    """ROOT/{train,val,test}/CLASS/image, with classes in the order of torchvision's ImageFolder."""
    folders = find_parts(root, _class_folders(root) if root.is_dir() else ())
    if "train" not in folders:
        raise InputError(
            f"{root / 'train'} is not a folder. Arrange images as train/CLASS/image, with val/ and "
            "test/ alike, or list them with --train LIST."
        )
    parts, classes = {}, set()
    for part, folder in folders.items():
        inside = _class_folders(folder)
        found = [
            (path, each.name)
            for each in inside
            for path in sorted(each.rglob("*"))
            if path.suffix.lower() in _SUFFIXES and not path.name.startswith(".")
        ]
        if found:
            paths, labels = zip(*found, strict=True)
            parts[part] = ImageSet(paths, np.array(labels), str(folder))
            classes |= {each.name for each in inside}
        elif part == "train":
            raise InputError(f"{folder} has no images in class folders. Add some.")
        else:
            log.warning(f"{folder} has no images in class folders, so it is left out.")
    return ImageSource(parts, folders=sorted(classes))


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
