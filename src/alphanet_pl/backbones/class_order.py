"""Which row of the head each class of images has."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace

from alphanet_pl.backbones.image_sets import ImageSource
from alphanet_pl.backbones.models import Model
from alphanet_pl.bundle.classes import Classes, normalised
from alphanet_pl.system.errors import InputError

log = logging.getLogger(__name__)


def classes_of(model: Model, source: ImageSource, order: str | None) -> Classes:
    """`order` sorts folders as "text" or in "natural" order, if the user chose."""
    count, origin = model.head.classes, source.parts["train"].source
    labels = source.classes
    if labels is None and source.folders is not None:
        labels = _ordered(source.folders, model.class_names, order)
    for what, found in (("classes", labels), ("class names", source.names)):
        if found is not None and len(found) != count:
            raise InputError(
                f"{origin} comes with {len(found)} {what}, but the checkpoint's head has {count}. "
                "Use the images that the network was trained on; where a class has none, list "
                f"every row's class with --classes FILE. {model.guess}".strip()
            )
    classes = Classes.of(labels or range(count), origin)
    names = source.names or (None if labels else model.class_names)
    return replace(classes, names=names) if names else classes


def _ordered(
    folders: Sequence[str], stored: Sequence[str] | None, order: str | None
) -> Sequence[str]:
    natural = sorted(folders, key=_natural_key)
    if order is not None:
        return natural if order == "natural" else folders
    if stored and {*map(normalised, folders)} <= {*map(normalised, stored)}:
        if list(stored) != list(folders):
            log.warning("The classes are in the order that the checkpoint lists, and not sorted.")
        return stored
    for row, (first, second) in enumerate(zip(folders, natural, strict=True)):
        if first != second:
            log.warning(
                f"The class folders were sorted as text, as torchvision's ImageFolder does: row "
                f"{row} is {first}. timm's reader sorts in natural order, which makes it {second}. "
                "If the network was trained so, use --class-order natural, or --classes FILE."
            )
            break
    return folders


def _natural_key(name: str) -> list[str | int]:
    pieces = re.split(r"(\d+)", name.lower())
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)]
