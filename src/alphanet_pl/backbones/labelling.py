"""Matching a data set's labels to a head's rows before extraction, so that a fault shows early.

Wherever the data and the model both name their classes, the names decide.
"""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from alphanet_pl.backbones.datasets import RawDataset, RawPart, name_labels_by_folder
from alphanet_pl.bundle.bundle import PART_NAMES
from alphanet_pl.bundle.classes import Classes, Label, as_it_looks
from alphanet_pl.bundle.head import Head
from alphanet_pl.inputs.class_order import resolve_classes
from alphanet_pl.inputs.given import ClassList, Given, GivenHead
from alphanet_pl.inputs.labels import could_be_marker, shown_labels
from alphanet_pl.system.errors import InputError, Option, listed

log = logging.getLogger(__name__)

_CLASSES = Option("--classes FILE")


def match_classes(
    dataset: RawDataset, head: Head, model_names: Sequence[str] | None
) -> tuple[Classes, dict[str, RawPart], dict[str, Tensor]]:
    """Return the head's classes, the samples that belong to one, and their labels as its rows."""
    origin = dataset.parts["train"].source
    labels = dataset.classes or _find_class_order(dataset, model_names)
    for what, found in (("classes", labels), ("class names", dataset.names)):
        if found is not None and len(found) != head.classes:
            raise InputError(
                f"{origin} comes with {len(found)} {what}, but the model's head has "
                f"{head.classes}. Use the data that it was trained on; where a class has no "
                f"sample, list every row's class with {_CLASSES}."
            )
    parts = dataset.parts
    if dataset.is_listed:
        parts = _renumber_by_folder(parts, None if labels else model_names)
    own_names = None if labels else model_names or _names_from_folders(dataset, head.classes)
    names = dataset.names or own_names
    given = Given(
        {},
        GivenHead(head, origin),
        classes=ClassList(labels or range(head.classes), origin),
        names=ClassList(names, origin) if names else None,
    )
    classes = resolve_classes(given).classes
    parts = {name: _keep_matched(name, part, classes) for name, part in parts.items()}
    parts = {name: part for name, part in parts.items() if len(part)}
    rows = {
        name: classes.encode(np.array(part.labels.tolist()), part.source, _CLASSES)
        for name, part in parts.items()
    }
    return classes, parts, rows


def _find_class_order(
    dataset: RawDataset, model_names: Sequence[str] | None
) -> Sequence[str] | None:
    """List the label of each row of the head, or return None if the labels are its row numbers."""
    train, folders = dataset.parts["train"], dataset.folders
    words = {each for each in train.labels.tolist() if isinstance(each, str)}
    if model_names and all(map(str.isdecimal, model_names)) and not words & {*model_names}:
        model_names = None
    if folders is not None and (dataset.folder_order or not model_names):
        return _sort_folders(folders, dataset.folder_order)
    if folders is None and all(map(could_be_marker, words)):
        return None
    if not model_names:
        if dataset.table_classes is None:
            raise InputError(
                f"The labels of {train.source} are names, such as {min(words)!r}, but the model "
                f"does not name its classes. List them in its order with {_CLASSES}."
            )
        return dataset.table_classes
    if not {*map(as_it_looks, words)} & {*map(as_it_looks, model_names)}:
        by_sorting = ", or use --class-order text if it was trained on the sorted folders"
        raise InputError(
            f"The model calls its classes {listed(model_names, 3)}, but {train.source} has "
            f"{listed(sorted(words), 3)}. List the data's names in the model's order with "
            f"{_CLASSES}{by_sorting if folders else ''}."
        )
    return model_names


def _sort_folders(folders: Sequence[str], order: str | None) -> Sequence[str]:
    natural = sorted(folders, key=_natural_key)
    if order is not None:
        return natural if order == "natural" else folders
    for row, (first, second) in enumerate(zip(folders, natural, strict=True)):
        if first != second:
            log.warning(
                f"The class folders were sorted as text, as torchvision's ImageFolder does: row "
                f"{row} is {first}. timm's reader sorts in natural order, which makes it {second}. "
                f"If the network was trained so, use --class-order natural, or {_CLASSES}."
            )
            break
    return folders


def _natural_key(name: str) -> list[str | int]:
    pieces = re.split(r"(\d+)", name.lower())
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)]


def _names_from_folders(dataset: RawDataset, classes: int) -> list[str] | None:
    names = name_labels_by_folder(dataset.parts["train"]) if dataset.is_listed else {}
    return [names[row] for row in range(classes)] if names.keys() == {*range(classes)} else None


def _renumber_by_folder(
    parts: dict[str, RawPart], model_names: Sequence[str] | None
) -> dict[str, RawPart]:
    """A list that was made from a part's own folders numbers them anew if it lacks a class."""
    numbers = {name: label for label, name in name_labels_by_folder(parts["train"]).items()}
    reference = parts["train"].source
    if numbers and numbers.keys() <= {*(model_names or ())}:
        numbers, reference = {name: row for row, name in enumerate(model_names or ())}, "the model"
    renumbered = dict(parts)
    for key, part in parts.items():
        names = name_labels_by_folder(part)
        moved = [label for label, name in names.items() if numbers.get(name, label) != label]
        if not moved:
            continue
        problem = (
            f"{part.source} gives the folder {names[moved[0]]} the label {moved[0]}, and "
            f"{reference} gives it {numbers[names[moved[0]]]}."
        )
        if not {*names.values()} <= numbers.keys():
            raise InputError(f"{problem} Number the classes alike in every list.")
        log.warning(f"{problem} Its images were matched to classes by their folders' names.")
        labels = np.array([numbers[names[label]] for label in part.labels.tolist()])
        renumbered[key] = replace(part, labels=labels)
    return renumbered


def _keep_matched(name: str, part: RawPart, classes: Classes) -> RawPart:
    """Leave out unlabelled rows, and a few held-out rows of classes that the model never had."""
    labels: list[Label | None] = part.labels.tolist()
    unknown = [k for k in dict.fromkeys(labels) if k is None or classes.row_of(k) is None]
    markers = [label for label in unknown if could_be_marker(label)]
    new = {label for label in unknown if isinstance(label, str) and label not in markers}
    if name == "train" or 2 * sum(label in new for label in labels) > len(labels):
        new = set()
    dropped = {*markers, *new}
    is_kept = np.array([label not in dropped for label in labels])
    if name == "train" and not is_kept.any():
        raise InputError(f"{part.source} has no labelled row. Give labelled training data.")
    for found, reason in ((markers, "as unlabelled"), (new, "as the model has no such class")):
        if found:
            count = sum(label in found for label in labels)
            log.warning(
                f"Left out {count:,} of {len(labels):,} {PART_NAMES[name]} samples {reason} "
                f"({shown_labels(sorted(found, key=str))})."
            )
    return part if is_kept.all() else part.select(np.flatnonzero(is_kept))
