"""Matching a data set's labels to a head's rows before extraction, so that a fault shows early.

This is the adapter for raw data. It passes on what folders, lists and tables know of their classes
to the resolver that all inputs share.
"""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from torch import Tensor

from alphanet_pl.adapters.backbones.datasets import RawDataset, RawPart
from alphanet_pl.adapters.given import CLASSES, ClassList, Given, GivenHead
from alphanet_pl.adapters.labels.class_order import ClassOrder, resolve_classes
from alphanet_pl.adapters.labels.matching import match_labels
from alphanet_pl.adapters.labels.reading import LabelledShard, could_be_marker, read_labels
from alphanet_pl.core.classes import Classes, as_it_looks, normalised
from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Shard
from alphanet_pl.system.errors import InputError, listed

log = logging.getLogger(__name__)


def match_classes(
    dataset: RawDataset, head: Head, model_names: Sequence[str] | None
) -> tuple[Classes, dict[str, RawPart], dict[str, Tensor]]:
    """Return the head's classes, the samples that belong to one, and their labels as its rows."""
    origin, parts = dataset.parts["train"].source, dataset.parts
    labels = dataset.classes or _find_class_order(dataset, model_names)
    for what, found in (("classes", labels), ("class names", dataset.names)):
        if found is not None and len(found) != head.classes:
            raise InputError(
                f"{origin} comes with {len(found)} {what}, but the model's head has "
                f"{head.classes}. Use the data that it was trained on; where a class has no "
                f"sample, list every row's class with {CLASSES}."
            )
    shown = dataset.names
    if dataset.is_listed and not labels:
        parts, model_names, shown = _name_lists(dataset, model_names, head.classes)
    given = Given(
        {name: [_without_features(part)] for name, part in parts.items()},
        GivenHead(head, "the model", labels, None if labels else model_names),
        names=ClassList(shown, origin, for_display=True) if shown else None,
    )
    order = resolve_classes(given)
    _refuse_strange_labels(order)
    # Without features, the head cannot judge the labels yet. It does when the bundle is opened.
    samples, notes = match_labels(Given(order.parts), replace(order, is_assumed=False))
    for note in (*order.notes, *notes):
        log.warning(note)
    rows = {name: each.features.selection for name, each in samples.items()}
    kept = {
        name: parts[name] if r is None else parts[name].select(r.numpy())
        for name, r in rows.items()
    }
    return order.classes, kept, {name: each.labels for name, each in samples.items()}


def _without_features(part: RawPart) -> LabelledShard:
    labels = read_labels(part.labels, part.source, part.label_names)
    return LabelledShard(Shard(np.zeros((len(part), 1), np.float32), part.source), labels)


def _refuse_strange_labels(order: ClassOrder) -> None:
    """Only held-out data may name a class that the model lacks. A stray number may be a shift."""
    for name, (shard,) in order.parts.items():
        for label in shard.labels.counts:
            if label is None or could_be_marker(label) or order.classes.row_of(label) is not None:
                continue
            if name == "train" or isinstance(label, int):
                raise InputError(
                    f"{shard.labels.source}: the label {label!r} in row "
                    f"{shard.labels.first_row(label)} is out of range: {order.classes.extent}. "
                    f"Correct the label, or list the label of each row of the head with {CLASSES}."
                )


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
        raise InputError(
            f"The labels of {train.source} are names, such as {min(words)!r}, but the model does "
            f"not name its classes. List them in its order with {CLASSES}."
        )
    if not {*map(as_it_looks, words)} & {*map(as_it_looks, model_names)}:
        by_sorting = ", or use --class-order text if it was trained on the sorted folders"
        raise InputError(
            f"The model calls its classes {listed(model_names, 3)}, but {train.source} has "
            f"{listed(sorted(words), 3)}. List the data's names in the model's order with "
            f"{CLASSES}{by_sorting if folders else ''}."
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
                f"If the network was trained so, use --class-order natural, or {CLASSES}."
            )
            break
    return folders


def _natural_key(name: str) -> list[str | int]:
    pieces = re.split(r"(\d+)", name.lower())
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)]


def _name_lists(
    dataset: RawDataset, model_names: Sequence[str] | None, classes: int
) -> tuple[dict[str, RawPart], Sequence[str] | None, Sequence[str] | None]:
    """Return the lists, the model's names to match them to, and the names to show.

    A list that was made from a part's own folders numbers them anew if it lacks a class. Folders
    need not be named after classes, so their names count only where they show such a clash.
    """
    names = {key: _name_labels_by_folder(part) for key, part in dataset.parts.items()}
    own, shown = names["train"], dataset.names or model_names
    if not own or not {*own.values()} <= {*(model_names or ())}:
        model_names = None
    numbers = {name: n for n, name in (enumerate(model_names) if model_names else own.items())}
    if all(numbers.get(name, n) == n for each in names.values() for n, name in each.items()):
        is_whole = own.keys() == {*range(classes)}
        return (
            dataset.parts,
            None,
            shown or ([own[n] for n in range(classes)] if is_whole else None),
        )
    parts = {key: replace(part, label_names=names[key]) for key, part in dataset.parts.items()}
    return parts, model_names, shown


def _name_labels_by_folder(part: RawPart) -> dict[int, str]:
    """Name each label by its images' folder, if every class has one of its own."""
    folders = (normalised(Path(path).parent.name) for path in part.samples)
    pairs = sorted(set(zip(part.labels.tolist(), folders, strict=True)))
    names = dict(pairs)
    return names if len(pairs) == len(names) == len(set(names.values())) else {}
