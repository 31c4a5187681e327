"""Warnings about a head and the data that it came with."""

from dataclasses import replace

import torch

from alphanet_pl.checks.head_fit import accuracy_if_near_chance
from alphanet_pl.checks.leaks import joint_labels
from alphanet_pl.checks.memorisation import find_memorised_validation, has_learnt_from_other_rows
from alphanet_pl.core.bundle import SPLIT_NAMES, Bundle
from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Samples
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.system.errors import Note, Option

_NO_TRAINING_DATA = Option("data.use_train", "false", python="train=None")
_COUNTS = Option("data.counts", "FILE", python="counts=[...]")


def check_head(bundle: Bundle, *, is_given: bool, has_all_rows: bool) -> Bundle:
    """Warn of a head that is near chance, or was trained on `val` or on more than `train`.

    Args:
        bundle: with the leaks removed.
        is_given: the head is the user's own layer. One that was fitted here has seen only `train`,
            and a model's scores alone cannot show what it has seen.
        has_all_rows: the user passed `train` as the head's whole training data.
    """
    head, splits = _trained_classes(bundle)
    for split in ("val", "test", "train"):
        if (
            splits.get(split)
            and (accuracy := accuracy_if_near_chance(head, splits[split])) is not None
        ):
            bundle = bundle.with_notes(_near_chance_warning(accuracy, head.classes, split))
            break
    if not is_given:
        return bundle
    if splits.get("val") and (
        found := find_memorised_validation(head, splits["train"], splits["val"])
    ):
        bundle = replace(bundle, head_saw_val=True).with_notes(_memorised_warning(*found))
    adds_classes = head.classes < bundle.head.classes
    is_comparable = has_all_rows and not adds_classes and bundle.task is not MULTILABEL
    if is_comparable and len(bundle.train) and has_learnt_from_other_rows(head, bundle.train):
        bundle = bundle.with_notes(_other_rows_warning(bundle.train))
    return bundle


def _trained_classes(bundle: Bundle) -> tuple[Head, dict[str, Samples]]:
    """Return the head without any added classes, and each split with one label a row."""
    n_added = 0 if bundle.changes is None else int(bundle.changes.is_new.sum())
    n_trained = bundle.head.classes - n_added
    head = bundle.head.only(torch.arange(n_trained)) if n_added else bundle.head
    parts = bundle.parts
    by_split = torch.from_numpy(joint_labels(parts)).split([*map(len, parts.values())])
    splits = {}
    for (split, samples), labels in zip(parts.items(), by_split, strict=True):
        is_kept = labels < n_trained
        whole = Samples(samples.features, labels)
        splits[split] = whole if is_kept.all() else whole.subset(is_kept.nonzero()[:, 0])
    return head, splits


def _near_chance_warning(accuracy: float, n_classes: int, split: str) -> Note:
    return Note(
        f"The head's mean class accuracy on {SPLIT_NAMES[split]} data is {accuracy:.1%}, and "
        f"chance is {1 / n_classes:.1%}. That usually means that the head and the features are "
        "from different models, or that the classes or the rows are in another order.",
        "warning",
    )


def _memorised_warning(accuracy: float, honest_accuracy: float) -> Note:
    return Note(
        "The head seems to have been fitted on the validation rows already, by training or by an "
        f"earlier correction. Among the smallest classes it gets {accuracy:.0%} of them right, "
        f"where a refit that leaves each row out gets {honest_accuracy:.0%}. The validation "
        "metrics are then optimistic, and the correction trusts the head too much. Start from the "
        "original head, or use validation rows that this one has not seen.",
        "warning",
    )


def _other_rows_warning(train: Samples) -> Note:
    return Note(
        f"The head seems to have learnt from more than these {len(train):,} training rows. "
        "Their counts are then not the class sizes that it was trained with, and the correction "
        "can make it worse. If they are a part of its training data, give the full counts with "
        f"{_COUNTS}. If it has not seen them, give them as validation data instead, with "
        f"{_NO_TRAINING_DATA}.",
        "warning",
        source=train.features.source,
    )
