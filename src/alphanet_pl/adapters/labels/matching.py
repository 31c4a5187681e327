"""Matching users' labels to the rows of a head.

A stray label is left out and counted. A mismatch that runs through the labels is an error, since
the rows that seem to match would then belong to other classes.
"""

from collections.abc import Iterable, Iterator, Sequence

import torch

from alphanet_pl.adapters.given import CLASSES, Given
from alphanet_pl.adapters.labels.class_order import ClassOrder
from alphanet_pl.adapters.labels.reading import is_doubtful, no_training_labels, shown_labels
from alphanet_pl.checks.label_offsets import Slip
from alphanet_pl.checks.mismatches import (
    PartLabels,
    find_foreign_head,
    find_label_slip,
    find_mismatch,
)
from alphanet_pl.core.bundle import SPLIT_NAMES
from alphanet_pl.core.classes import Classes, Label
from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Samples
from alphanet_pl.system.errors import InputError, Note


def match_labels(
    given: Given, order: ClassOrder, counted: Sequence[int] = ()
) -> tuple[dict[str, Samples], list[str]]:
    """The labelled samples of each part that has any, and notes on the rows that were left out.

    `counted` has the rows of the head that are known to have had training samples.
    """
    classes, head = order.classes, given.head
    coding = Classes.of(range(len(classes)), "") if given.labels_are_rows else classes
    parts = {name: PartLabels(name, shards, coding) for name, shards in given.parts.items()}
    train = parts.get("train")
    notes: list[str] = []
    if train is not None and not train.labels:
        raise no_training_labels(given.parts, train.markers)
    trained: list[Label] = train.labels if train else []
    used = len({*counted, *(row for part in parts.values() for row in part.rows.values())})
    for part in parts.values():
        if part.labels and part.name not in given.split_off:
            notes += _check(part, given, order, trained, used)
        notes += _left_out(part)
    if head is not None and ((train and train.lacking) or used < len(classes)):
        notes += head.guesses
    if head is None and order.is_assumed:
        notes += _doubts(parts.values(), classes)
    return {name: part.samples(part.rows) for name, part in parts.items() if part.rows}, notes


def _check(
    part: PartLabels, given: Given, order: ClassOrder, trained: Sequence[Label], rows_used: int
) -> Iterator[Note]:
    """Refuse labels that stand for other classes, and warn of those that may."""
    head, is_named = given.head.head if given.head else None, part.name in order.named_parts
    if not is_named and (cause := find_mismatch(part, head, trained, order.is_assumed)):
        raise _mismatch_error(part, cause)
    if head is None:
        return
    slip = None if is_named else find_label_slip(part, head)
    cause = find_foreign_head(part, head, rows_used)
    # A slip from the first label on also puts the head near chance.
    if cause and not (slip and slip.is_certain and abs(slip.offset) == 1):
        raise _mismatch_error(part, cause)
    if slip is not None:
        yield _slip_warning(part, slip, is_assumed=order.is_assumed or bool(cause))


def check_against_fitted_head(order: ClassOrder, head: Head, trained: int) -> Iterator[Note]:
    """Look for slips once there is a head. Only its first `trained` classes had any samples."""
    for name, shards in order.parts.items():
        part = PartLabels(name, shards, order.classes)
        is_open = not part.is_training and name not in order.named_parts
        if is_open and (slip := find_label_slip(part, head.only(torch.arange(trained)))):
            yield _slip_warning(part, slip, is_assumed=order.is_assumed)


def _slip_warning(part: PartLabels, slip: Slip, *, is_assumed: bool) -> Note:
    """A certain slip is refused, unless the user has insisted by listing the classes."""
    if slip.is_certain and is_assumed:
        raise _mismatch_error(part, str(slip))
    text = (
        f"The {SPLIT_NAMES[part.name]} labels may not match the head's classes. {slip} If so, the "
        "result and its figures are wrong: number every part's classes as the head does."
    )
    return Note(text, "warning", source=part.shards[0].labels.source)


def _mismatch_error(part: PartLabels, cause: str) -> InputError:
    labels = part.shards[0].labels
    where = f"{labels.source}:"
    if part.lacking:
        label = part.lacking[0]
        labels = next(each.labels for each in part.shards if label in each.labels.counts)
        where = (
            f"{labels.source}: the label {shown_labels([label])} in row {labels.first_row(label)} "
            f"is out of range: {part.classes.extent}."
        )
    return InputError(
        f"{where} {cause} Correct the labels or the head, or list the label of each row of the "
        f"head, in order, with {CLASSES}.",
        labels.source,
        option=CLASSES,
    )


def _left_out(part: PartLabels) -> Iterator[str]:
    name, total = SPLIT_NAMES[part.name], part.counts.total()
    if not part.rows:
        yield (
            f"The {name} data is unlabelled (every label is {shown_labels(part.markers)}), "
            "and was left out."
        )
        return
    reasons = (
        (part.markers, "as unlabelled"),
        (part.lacking, "because the head has no class for their label"),
    )
    for labels, reason in reasons:
        if labels:
            count = sum(part.counts[label] for label in labels)
            yield f"Left out {count:,} of {total:,} {name} rows {reason} ({shown_labels(labels)})."


def _doubts(parts: Iterable[PartLabels], classes: Classes) -> Iterator[str]:
    """Where the classes came from the labels alone, say which labels could be read otherwise."""
    mend = f"list the classes with {CLASSES}"
    kept = [label for label in classes.labels if is_doubtful(label)]
    if len(classes) > 2 and kept:
        yield f"{shown_labels(kept)} was taken as a class. If it means unlabelled, {mend}."
    dropped = {m: None for part in parts for m in part.markers if m not in (None, "")}
    if dropped:
        yield f"If {shown_labels(dropped)} is a real class, {mend}."
