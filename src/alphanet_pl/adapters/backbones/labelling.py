"""Matching a data set's labels to a head's rows before extraction, so that mistakes show early.

This works out what folders, lists and tables say about their classes, and passes that to the
matcher that all inputs share.
"""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from torch import Tensor

from alphanet_pl.adapters.backbones.datasets import RawDataset, RawSplit
from alphanet_pl.adapters.given import CLASSES, ClassList, GivenHead
from alphanet_pl.adapters.labels.matching import match_without_features
from alphanet_pl.adapters.labels.reading import Labels, could_mean_unlabelled, read_labels
from alphanet_pl.adapters.labels.tasks import resolve_task
from alphanet_pl.core.classes import Classes, as_it_looks, normalised
from alphanet_pl.core.label_sets import LabelSets
from alphanet_pl.core.samples import Features
from alphanet_pl.system.errors import InputError, listed

log = logging.getLogger(__name__)


def match_classes(
    dataset: RawDataset,
    head: GivenHead,
    task: str | None,
    features: Mapping[str, Features] | None = None,
) -> tuple[Classes, dict[str, RawSplit], Mapping[str, Tensor | LabelSets]]:
    """Return the head's classes, the samples that belong to one, and their labels.

    The labels are class indices or, if the task is multilabel, sets of them. `task` is inferred
    from the labels if it is None. Named classes that the head lacks come after its own. With the
    `features`, the head's scores decide between two readings of a table's label numbers.
    """
    splits, n_classes = dataset.splits, head.head.classes
    origin = splits[dataset.main].source
    known = dataset.classes or head.names or ()
    resolved = resolve_task({name: [_read(s)] for name, s in splits.items()}, task, known)
    words = {each for each in resolved.labels[dataset.main][0].distinct if isinstance(each, str)}
    labels = dataset.classes or _find_class_order(dataset, words, head.names)
    for what, found in (("classes", labels), ("class names", dataset.names)):
        if found is not None and len(found) != n_classes:
            raise InputError(
                f"{origin} comes with {len(found)} {what}, but the model's head has "
                f"{n_classes}. Use the data that it was trained on; where a class has no "
                f"sample, list every row's class with {CLASSES}."
            )
    model_names, shown = None if labels else head.names, dataset.names
    if dataset.is_listed and not labels:
        splits, model_names, shown = _name_lists(dataset, model_names, n_classes)
    match = match_without_features(
        {name: _read(s) for name, s in splits.items()},
        replace(head, labels=labels, names=model_names),
        ClassList(shown, origin, for_display=True) if shown else None,
        features=features,
        task=resolved.task.name,
        keep_unknown=True,
    )
    for note in (*resolved.notes, *match.notes):
        log.warning(note)
    if label_sets := match.label_sets:
        return match.classes, {name: splits[name] for name in label_sets}, label_sets
    kept = {name: splits[name].select((rows >= 0).numpy()) for name, rows in match.rows.items()}
    return match.classes, kept, {name: rows[rows >= 0] for name, rows in match.rows.items()}


def _read(split: RawSplit) -> Labels:
    return read_labels(split.labels, split.source, split.label_names)


def _find_class_order(
    dataset: RawDataset, words: set[str], model_names: Sequence[str] | None
) -> Sequence[str] | None:
    """List the label of each row of the head, or return None if the labels are its row numbers.

    `words` are the main split's labels that are text.
    """
    main, folders = dataset.splits[dataset.main], dataset.folders
    if model_names and all(map(str.isdecimal, model_names)) and not words & {*model_names}:
        model_names = None
    if folders is not None and (dataset.folder_order or not model_names):
        return _sort_folders(folders, dataset.folder_order)
    if folders is None and all(map(could_mean_unlabelled, words)):
        return None
    if not model_names:
        raise InputError(
            f"The labels of {main.source} are names, such as {min(words)!r}, but the model does "
            f"not name its classes. List them in its order with {CLASSES}."
        )
    if not {*map(as_it_looks, words)} & {*map(as_it_looks, model_names)}:
        by_sorting = ", or use --class-order text if it was trained on the sorted folders"
        raise InputError(
            f"The model calls its classes {listed(model_names, 3)}, but {main.source} has "
            f"{listed(sorted(words), 3)}. List the data's names in the model's order with "
            f"{CLASSES}{by_sorting if folders else ''}."
        )
    return model_names


def _sort_folders(folders: Sequence[str], order: str | None) -> Sequence[str]:
    """Sort class folders as training did, and warn if that is unknown and would matter."""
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
) -> tuple[dict[str, RawSplit], Sequence[str] | None, Sequence[str] | None]:
    """Return the listed splits, the model's names to match them to, and the names to show.

    A list that was generated from one split's folders has other numbers if that split lacks a
    class. Folders need not be named after classes, so their names are used only if the lists
    disagree about a folder's number.
    """
    names = {key: _name_labels_by_folder(split) for key, split in dataset.splits.items()}
    own, shown = names[dataset.main], dataset.names or model_names
    if not own or not {*own.values()} <= {*(model_names or ())}:
        model_names = None
    numbers = {name: n for n, name in (enumerate(model_names) if model_names else own.items())}
    if all(numbers.get(name, n) == n for each in names.values() for n, name in each.items()):
        is_whole = own.keys() == {*range(classes)}
        return (
            dataset.splits,
            None,
            shown or ([own[n] for n in range(classes)] if is_whole else None),
        )
    splits = {key: replace(split, label_names=names[key]) for key, split in dataset.splits.items()}
    return splits, model_names, shown


def _name_labels_by_folder(split: RawSplit) -> dict[int, str]:
    """Name each label by its images' folder, if every class has one of its own."""
    folders = (normalised(Path(path).parent.name) for path in split.samples)
    pairs = sorted(set(zip(split.labels.tolist(), folders, strict=True)))
    names = dict(pairs)
    return names if len(pairs) == len(names) == len(set(names.values())) else {}
