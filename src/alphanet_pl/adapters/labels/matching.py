"""Matching users' labels to the rows of a head.

Rows with a stray label are left out and counted. A mismatch that affects the labels as a whole is
an error, because the rows that seem to match would then belong to other classes.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from alphanet_pl.adapters.given import CLASSES, ClassList, Given, GivenHead
from alphanet_pl.adapters.labels.class_order import ClassOrder, resolve_class_order
from alphanet_pl.adapters.labels.mismatches import (
    SplitLabels,
    find_foreign_head,
    find_mismatch,
    find_offset,
)
from alphanet_pl.adapters.labels.reading import (
    Labels,
    looks_unlabelled,
    no_training_labels,
    shown_labels,
)
from alphanet_pl.checks.head_fit import find_swapped_classes
from alphanet_pl.checks.label_offsets import LabelOffset
from alphanet_pl.core.bundle import SPLIT_NAMES
from alphanet_pl.core.classes import Classes, Label
from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Features, Samples
from alphanet_pl.system.errors import InputError, Note


@dataclass(frozen=True)
class LabelMatch:
    """The classes, each split's labels matched to them, and notes on what was left out.

    A split without any labelled sample is absent.
    """

    classes: Classes
    splits: Mapping[str, SplitLabels]
    notes: Sequence[str]

    @property
    def rows(self) -> dict[str, Tensor]:
        """By split, each sample's row of the head, or -1 if the sample is left out."""
        return {name: split.encode(split.rows) for name, split in self.splits.items()}


def match_to_classes(
    order: ClassOrder,
    head: GivenHead | None,
    features: Mapping[str, Features],
    *,
    counted: Collection[int] = (),
    unchecked: Collection[str] = (),
) -> LabelMatch:
    """Match each split's labels to the classes, and check the match against the head's scores.

    Args:
        order: the classes and the labels.
        head: None if one is yet to be fitted, or if there are no features to score.
        features: those of each split.
        counted: the rows of the head that are known to have had training samples.
        unchecked: the splits that were cut from the training data, and so share its numbering.
    """
    splits = _split_labels(order, features)
    train = splits.get("train")
    if train is not None and not train.labels:
        raise no_training_labels(train.source, train.unlabelled)
    n_used = len({*counted, *(row for split in splits.values() for row in split.rows.values())})
    notes = list(order.notes)
    for split in splits.values():
        if split.labels and split.name not in unchecked:
            notes += _check_split(split, head, order, train.labels if train else [], n_used)
        notes += _describe_left_out(split)
    if head is not None and ((train and train.unknown) or n_used < len(order.classes)):
        notes += head.guesses
    if order.is_from_labels:
        notes += _describe_doubts(splits.values(), order.classes)
    return LabelMatch(order.classes, {k: v for k, v in splits.items() if v.rows}, notes)


def match_without_features(
    labels: Mapping[str, Labels], head: GivenHead, names: ClassList | None = None
) -> LabelMatch:
    """Match labels to a head before features are extracted, so that a fault shows early.

    The head's scores cannot confirm the match yet. So an unknown label is refused unless it is a
    name in held-out data, since a stray number may mean that all of them are shifted.
    """
    order = resolve_class_order(
        {split: [each] for split, each in labels.items()}, head, None, names
    )
    for split in _split_labels(order, {}).values():
        for label in split.unknown:
            if split.is_training or isinstance(label, int):
                raise InputError(
                    f"{_locate(split, label)} Correct the label, or list the label of each row of "
                    f"the head with {CLASSES}."
                )
    return match_to_classes(order, None, {})


def _split_labels(order: ClassOrder, features: Mapping[str, Features]) -> dict[str, SplitLabels]:
    return {
        name: SplitLabels(name, shards, order.classes, features.get(name))
        for name, shards in order.labels.items()
    }


def _check_split(
    split: SplitLabels,
    head: GivenHead | None,
    order: ClassOrder,
    training_labels: Sequence[Label],
    n_rows_used: int,
) -> Iterator[Note]:
    """Refuse labels that stand for other classes, and warn of those that may."""
    is_named = split.name in order.named_splits
    is_assumed = order.is_assumed if head else order.is_from_labels
    if head is not None and head.labels_are_guessed and split.rows and split.name != "test":
        _require_guessed_order(split, head.head)
    if not is_named and (
        cause := find_mismatch(split, head.head if head else None, training_labels, is_assumed)
    ):
        raise _mismatch_error(split, cause)
    if head is None:
        return
    offset = None if is_named else find_offset(split, head.head)
    cause = find_foreign_head(split, head.head, n_rows_used)
    # An offset from the first label on also puts the head near chance.
    if cause and not (offset and offset.is_certain and abs(offset.size) == 1):
        raise _mismatch_error(split, cause)
    if offset is not None:
        yield _offset_warning(split, offset, is_assumed=is_assumed or bool(cause))


def _require_guessed_order(split: SplitLabels, head: Head) -> None:
    if cause := find_swapped_classes(head, split.samples(split.rows), split.classes.names):
        raise InputError(
            f"The columns of the scores do not seem to be the sorted labels of counts. {cause} "
            f"List the label of each column, in order, with {CLASSES}.",
            option=CLASSES,
        )


def check_against_fitted_head(
    match: LabelMatch, order: ClassOrder, head: Head, n_trained: int
) -> Iterator[Note]:
    """Look for label offsets with a head whose first `n_trained` classes were fitted."""
    for split in match.splits.values():
        is_open = not split.is_training and split.name not in order.named_splits
        if is_open and (offset := find_offset(split, head.only(torch.arange(n_trained)))):
            yield _offset_warning(split, offset, is_assumed=order.is_assumed)


def _offset_warning(split: SplitLabels, offset: LabelOffset, *, is_assumed: bool) -> Note:
    """Warn of a label offset. A certain one is refused, unless the user has listed the classes."""
    if offset.is_certain and is_assumed:
        raise _mismatch_error(split, str(offset))
    text = (
        f"The {SPLIT_NAMES[split.name]} labels may not match the head's classes. {offset} If so, "
        "the result and its metrics are wrong: number every split's classes as the head does."
    )
    return Note(text, "warning", source=split.source)


def _locate(split: SplitLabels, label: Label) -> str:
    labels = next(each for each in split.shards if label in each.counts)
    return (
        f"{labels.source}: the label {shown_labels([label])} in row {labels.first_row(label)} "
        f"is out of range: {split.classes.extent}."
    )


def _mismatch_error(split: SplitLabels, cause: str) -> InputError:
    where = _locate(split, split.unknown[0]) if split.unknown else f"{split.source}:"
    return InputError(
        f"{where} {cause} Correct the labels or the head, or list the label of each row of the "
        f"head, in order, with {CLASSES}.",
        *(each.source for each in split.shards),
        option=CLASSES,
    )


def _describe_left_out(split: SplitLabels) -> Iterator[str]:
    name, total = SPLIT_NAMES[split.name], split.counts.total()
    if not split.rows:
        yield (
            f"The {name} data is unlabelled (every label is {shown_labels(split.unlabelled)}), "
            "and was left out."
        )
        return
    reasons = (
        (split.unlabelled, "as unlabelled"),
        (split.unknown, "because the head has no class for their label"),
    )
    for labels, reason in reasons:
        if labels:
            count = sum(split.counts[label] for label in labels)
            yield f"Left out {count:,} of {total:,} {name} rows {reason} ({shown_labels(labels)})."


def _describe_doubts(splits: Iterable[SplitLabels], classes: Classes) -> Iterator[str]:
    """Say which labels could be either a class or a way to write "unlabelled"."""
    fix = f"list the classes with {CLASSES}"
    kept = [label for label in classes.labels if looks_unlabelled(label)]
    if len(classes) > 2 and kept:
        yield f"{shown_labels(kept)} was taken as a class. If it means unlabelled, {fix}."
    dropped = {k: None for split in splits for k in split.unlabelled if k not in (None, "")}
    if dropped:
        yield f"If {shown_labels(dropped)} is a real class, {fix}."


def match_labels(given: Given, order: ClassOrder) -> tuple[dict[str, Samples], list[str]]:
    """Match labels in the earlier form, until the extract command uses `match_without_features`."""
    features = {k: Features([each.shard for each in v]) for k, v in given.parts.items()}
    match = match_to_classes(replace(order, notes=()), None, features)
    return {k: v.samples(v.rows) for k, v in match.splits.items()}, list(match.notes)
