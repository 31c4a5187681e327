"""Matching users' labels to the rows of a head.

Rows with a stray label are left out and counted. A mismatch that affects the labels as a whole is
an error, because the rows that seem to match would then belong to other classes.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from alphanet_pl.adapters.data_settings import ADD_CLASSES, DataSettings
from alphanet_pl.adapters.given import CLASSES, ClassList, GivenHead
from alphanet_pl.adapters.labels.ambiguity import choose_reading
from alphanet_pl.adapters.labels.class_order import ClassOrder, resolve_class_order
from alphanet_pl.adapters.labels.class_plan import (
    RETIRED,
    ClassPlan,
    append_classes,
    find_mapped_labels,
    plan_classes,
)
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
from alphanet_pl.core.label_sets import LabelSets
from alphanet_pl.core.samples import Features
from alphanet_pl.system.errors import InputError, Note


@dataclass(frozen=True)
class LabelMatch:
    """The classes, each split's labels matched to the new ones, and notes on what was left out.

    A split without any labelled sample is absent.
    """

    plan: ClassPlan
    splits: Mapping[str, SplitLabels]
    notes: Sequence[str]

    @property
    def classes(self) -> Classes:
        """The classes after the user's changes."""
        return self.plan.new

    @property
    def rows(self) -> dict[str, Tensor]:
        """By split, each sample's row of the head, or -1 if the sample is left out."""
        return {name: split.encode(split.rows) for name, split in self.splits.items()}

    @property
    def label_sets(self) -> dict[str, LabelSets]:
        """By split, each sample's set of rows of the head. Only multilabel splits are listed."""
        return {
            name: split.label_sets(split.rows, len(self.classes))
            for name, split in self.splits.items()
            if split.is_multilabel
        }


def match_to_classes(
    order: ClassOrder,
    head: GivenHead | None,
    features: Mapping[str, Features],
    settings: DataSettings,
    *,
    counted: Collection[int] = (),
    unchecked: Collection[str] = (),
) -> LabelMatch:
    """Match each split's labels to the classes, check the match, and apply any class changes.

    Args:
        order: the classes and the labels.
        head: None if one is yet to be fitted, or if there are no features to score.
        features: those of each split.
        settings: the class changes.
        counted: the rows of the head that are known to have had training samples.
        unchecked: the splits that were cut from the training data, and so share its numbering.
    """
    splits = [
        replace(split, mapped=find_mapped_labels(split, settings))
        for split in _look_up(order, features)
    ]
    train = next((split for split in splits if split.is_training), None)
    if train is not None and not train.labels and not train.mapped:
        raise no_training_labels(train.source, train.unlabelled or [None])
    plan = plan_classes(order.classes, splits, settings)
    n_used = len({*counted, *(row for split in splits for row in split.rows.values())})
    checker = _Checker(
        order, head, train.labels if train else [], n_used, settings.new_classes == "add"
    )
    notes, matched = [*order.notes, *plan.describe()], {}
    for split in splits:
        if split.labels and split.name not in unchecked:
            notes += checker.check(split)
        found = plan.translate(split)
        rows = {label: row for label, row in found.items() if row != RETIRED}
        retired = [label for label in found if label not in rows]
        split = replace(split, classes=plan.new, rows=rows, mapped=retired)
        notes += _describe_left_out(split, adds_classes=checker.adds_classes)
        if rows:
            matched[split.name] = split
        elif split.is_training:
            raise InputError(f"{split.source} has no rows of the classes that are kept.")
    if head is not None and ((train and train.unknown) or n_used < len(order.classes)):
        notes += head.guesses
    if order.is_from_labels:
        notes += _describe_doubts(splits, plan.new)
    return LabelMatch(plan, matched, notes)


def match_without_features(
    labels: Mapping[str, Labels],
    head: GivenHead,
    names: ClassList | None = None,
    *,
    features: Mapping[str, Features] | None = None,
    task: str | None = None,
    keep_unknown: bool = False,
) -> LabelMatch:
    """Match labels to a head before features are extracted, so that a fault shows early.

    The head's scores cannot confirm the match yet, so an unknown number is refused: it may mean
    that all are shifted. An unknown name is refused in training data and left out elsewhere,
    unless `keep_unknown` asks to list such names after the head's classes.

    Call it again with the `features`, to let the head decide on labels that have two readings.
    """
    shards = {split: [each] for split, each in labels.items()}
    order = resolve_class_order(shards, head, None, names, task=task)
    order = choose_reading(order, head.head, features or {})
    splits = _look_up(order, {})
    for split in splits:
        for label in split.unknown:
            if isinstance(label, int) or (split.is_training and not keep_unknown):
                raise InputError(
                    f"{_describe_unknown(split, label)} Correct the label, or list the label of "
                    f"each row of the head with {CLASSES}."
                )
    match = match_to_classes(order, None, {}, DataSettings())
    unknown = [label for split in splits for label in split.unknown]
    if not keep_unknown or not unknown:
        return match
    plan = append_classes(order.classes, unknown)
    splits = [replace(each, classes=plan.new, rows=plan.translate(each)) for each in splits]
    notes = [note for note in match.notes if getattr(note, "option", None) != ADD_CLASSES]
    note = (
        f"The head lacks {plan.new.shown(plan.is_added)}. Their rows are kept, so that "
        f"{ADD_CLASSES} can add them."
    )
    return LabelMatch(plan, {each.name: each for each in splits if each.rows}, [*notes, note])


def _look_up(order: ClassOrder, features: Mapping[str, Features]) -> list[SplitLabels]:
    classes = order.classes
    if order.labels_are_rows:
        classes = Classes.of(range(len(classes)), "")
    return [
        SplitLabels.look_up(name, shards, classes, features.get(name))
        for name, shards in order.labels.items()
    ]


@dataclass(frozen=True)
class _Checker:
    """What is known of the whole data set when one split's labels are checked."""

    order: ClassOrder
    head: GivenHead | None
    training_labels: Sequence[Label]
    n_rows_used: int
    adds_classes: bool

    def check(self, split: SplitLabels) -> Iterator[Note]:
        """Refuse labels that stand for other classes, and warn of those that may."""
        given = self.head
        is_matrix = split.is_multilabel and all(each.n_columns for each in split.shards)
        is_named = is_matrix or split.name in self.order.named_splits
        head = given.head if given else None
        is_assumed = self.order.is_assumed if given else self.order.is_from_labels
        is_order_guessed = given is not None and given.labels_are_guessed
        can_show_order = split.rows and split.name != "test" and not split.is_multilabel
        if head is not None and is_order_guessed and can_show_order:
            _refuse_swapped_columns(split, head)
        if not is_named or (split.is_training and not split.rows):
            cause = find_mismatch(
                split,
                head,
                self.training_labels,
                is_assumed=is_assumed,
                adds_classes=self.adds_classes,
            )
            if cause:
                raise _mismatch_error(split, cause)
        if head is None or not split.rows:
            return
        offset = None if is_named else find_offset(split, head)
        cause = find_foreign_head(split, head, self.n_rows_used)
        # An offset from the first label on also puts the head near chance.
        if cause and not (offset and offset.is_certain and abs(offset.size) == 1):
            raise _mismatch_error(split, cause)
        if offset is not None:
            yield _offset_warning(split, offset, is_assumed=is_assumed or bool(cause))


def _refuse_swapped_columns(split: SplitLabels, head: Head) -> None:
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


def _describe_unknown(split: SplitLabels, label: Label) -> str:
    """Say in which file and row an unknown label first occurs."""
    labels = next(each for each in split.shards if label in each.counts)
    return (
        f"{labels.source}: the label {shown_labels([label])} in row {labels.first_row(label)} "
        f"is out of range: {split.classes.extent}."
    )


def _mismatch_error(split: SplitLabels, cause: str) -> InputError:
    where = _describe_unknown(split, split.unknown[0]) if split.unknown else f"{split.source}:"
    return InputError(
        f"{where} {cause} Correct the labels or the head, or list the label of each row of the "
        f"head, in order, with {CLASSES}.",
        *(each.source for each in split.shards),
        option=CLASSES,
    )


def _describe_left_out(split: SplitLabels, *, adds_classes: bool) -> Iterator[str]:
    """Count the rows that are unlabelled, of a retired class, or of a class that the head lacks."""
    name, fix = SPLIT_NAMES[split.name], f"To add such classes to the head, set {ADD_CLASSES}."
    if adds_classes:
        fix = "Only labels of the training or validation data can be added."

    def rows_of(labels: Iterable[Label | None]) -> str:
        return f"{split.count(labels):,} of {split.counts.total():,} {name} rows"

    if not split.labels and not split.mapped:
        values = shown_labels(split.unlabelled or [None])
        yield f"The {name} data is unlabelled (every label is {values}), and was left out."
    elif split.is_multilabel:
        if unknown := split.unknown:
            which = f"{split.count(unknown):,} of the {split.counts.total():,} {name} labels"
            effect = "count as misses" if split.name == "test" and split.rows else "were ignored"
            text = f"{which} {effect}, because the head has no row for them"
            text += f" ({shown_labels(unknown)}). {fix}"
            yield Note(text, "warning", source=split.source, option=ADD_CLASSES)
        return
    elif labels := split.unlabelled:
        yield f"Left out {rows_of(labels)} as unlabelled ({shown_labels(labels)})."
    if retired := split.mapped:
        yield f"Left out {rows_of(retired)} because their classes are retired or not kept."
    if unknown := split.unknown:
        cause = f"because the head has no class for their label ({shown_labels(unknown)})"
        text = f"Left out {rows_of(unknown)} {cause}."
        if split.name == "test" and split.rows:
            text = f"{rows_of(unknown)} count as errors {cause}."
        yield Note(f"{text} {fix}", "warning", source=split.source, option=ADD_CLASSES)


def _describe_doubts(splits: Iterable[SplitLabels], classes: Classes) -> Iterator[str]:
    """Say which labels could be either a class or a way to write "unlabelled"."""
    fix = f"list the classes with {CLASSES}"
    kept = [label for label in classes.labels if looks_unlabelled(label)]
    if len(classes) > 2 and kept:
        yield f"{shown_labels(kept)} was taken as a class. If it means unlabelled, {fix}."
    dropped = {k: None for split in splits for k in split.unlabelled if k not in (None, "")}
    if dropped:
        yield f"If {shown_labels(dropped)} is a real class, {fix}."
