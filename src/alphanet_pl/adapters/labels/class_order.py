"""Deciding which class each row of the head stands for.

The labels, and so their order, come from the first of these that exists:

1. the user: `classes=`, `data.classes`, or a bundle folder's manifest;
2. the head's own labels, such as `classes_`;
3. the head's own names, such as `id2label`, if the samples' labels are text;
4. the head's row numbers;
5. with no head yet, `data.names` if the samples' labels are among them;
6. the samples' labels, sorted.

The names to show are those of `data.names`, or else the head's own, or else the data's own, or
else the labels. A split that names its label numbers is matched by name: to the names of the user
or the head if they have any, and else to those of the training data.
"""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from alphanet_pl.adapters.data_settings import ADD_CLASSES
from alphanet_pl.adapters.given import ClassList, GivenHead
from alphanet_pl.adapters.labels.class_names import (
    Naming,
    are_placeholders,
    labels_with_names,
    naming_of_data,
    renumber,
)
from alphanet_pl.adapters.labels.reading import (
    Labels,
    LabelsBySplit,
    could_mean_unlabelled,
    count_labels,
    infer_classes,
    refuse_ids_as_labels,
)
from alphanet_pl.adapters.labels.tasks import TASK, resolve_task
from alphanet_pl.core.classes import Classes, Label, label_from_text
from alphanet_pl.core.task import MULTILABEL, SINGLE_LABEL, Task
from alphanet_pl.system.errors import InputError


@dataclass(frozen=True)
class ClassOrder:
    """The classes, and each split's labels in the numbering of those classes.

    Attributes:
        is_assumed: nobody listed the classes, so they are checked more closely.
        is_from_labels: there is no head either, so the classes are the labels that occur.
        named_splits: the splits that were matched by name, whose numbers need no check.
        labels_are_rows: the splits have rows of the head, and not the classes' own labels.
        by_number: another reading, if labels that were read by name could also be row numbers.
    """

    classes: Classes
    labels: LabelsBySplit
    is_assumed: bool
    is_from_labels: bool = False
    notes: Sequence[str] = ()
    named_splits: Collection[str] = ()
    labels_are_rows: bool = False
    task: Task = SINGLE_LABEL
    by_number: "NumberReading | None" = None


@dataclass(frozen=True)
class NumberReading:
    """The labels read as the head's row numbers, where reading them by name gives other classes.

    Attributes:
        cause: why there are two readings, as a sentence.
        is_plausible: it explains the labels as fully as the names do, and the user has not chosen.
        is_usual: it needs no warning, since users often mean it.
    """

    order: ClassOrder
    cause: str
    is_plausible: bool
    is_usual: bool = False


@dataclass(frozen=True)
class _Sources:
    """Everything apart from the data that can say what the classes are."""

    head: GivenHead | None
    classes: ClassList | None
    names: ClassList | None


def resolve_class_order(
    labels: LabelsBySplit,
    head: GivenHead | None,
    classes: ClassList | None = None,
    names: ClassList | None = None,
    *,
    task: str | None = None,
    expects_new_names: bool = False,
) -> ClassOrder:
    """Decide the task, and then the classes and their order by the precedence above.

    With `expects_new_names`, a name that the head lacks is not taken for a misspelling.
    """
    lists = [each.values for each in (classes, names) if each]
    if head is not None:
        lists += [head.labels or range(head.head.classes), head.names or ()]
    found = resolve_task(labels, task, itertools.chain.from_iterable(lists))
    if found.task is MULTILABEL:
        _refuse_one_label(labels, head)
    labels, sources = found.labels, _Sources(head, classes, names)
    if labels_with_names(labels):
        order = _by_names(labels, sources, expects_new_names)
        order = replace(order, task=found.task, notes=[*found.notes, *order.notes])
        if head is not None:
            return _with_stale_names(order, labels, is_listed=classes is not None)
        return _with_headings_as_labels(order) if names is None else order
    order = _by_precedence(labels, sources)
    labels = {
        split: [_label_columns(each, order.classes, expects_new_names) for each in shards]
        for split, shards in labels.items()
    }
    order = replace(order, labels=labels, task=found.task, notes=[*found.notes, *order.notes])
    has_names = head is not None and (names is not None or bool(head.names))
    return _with_digit_names(order) if order.is_assumed and has_names else order


def _refuse_one_label(labels: LabelsBySplit, head: GivenHead | None) -> None:
    """Refuse a multilabel task of one label, whose absence would be taken for a second label."""
    shards = [each for split in labels.values() for each in split]
    is_one_column = all(
        not each.is_multilabel and not each.n_columns and {*each.counts} <= {0, 1, None}
        for each in shards
    )
    has_one_row = False
    if head is not None and head.head.classes == 2:
        # A head of one row has been given a first row of zeros, for the negative class.
        is_zero = ~head.head.weight.any(dim=1) & (head.head.bias == 0)
        has_one_row = is_zero.tolist() == [True, False]
    if has_one_row or (is_one_column and (head is None or head.head.classes == 2)):
        raise InputError(
            f"{shards[0].source}: a multilabel task needs two labels or more. One label is a "
            f"binary problem: give 0 or 1 for each sample, and leave out {TASK}.",
            option=TASK,
        )


def _with_headings_as_labels(order: ClassOrder) -> ClassOrder:
    """Label the classes of a new head by the headings of a multilabel table, not by its columns."""
    first, names = order.labels["train"][0], order.classes.names
    is_table = first.is_multilabel and first.n_columns
    if not is_table or not order.is_from_labels or len(set(names)) < len(names):
        return order
    headings: dict[Label | None, Label] = dict(zip(order.classes.labels, names, strict=True))
    labels = {
        split: [replace(s, distinct=[headings.get(k, k) for k in s.distinct]) for s in shards]
        for split, shards in order.labels.items()
    }
    return replace(order, classes=Classes(names, names), labels=labels)


def _with_stale_names(order: ClassOrder, original: LabelsBySplit, *, is_listed: bool) -> ClassOrder:
    """Add the reading in which the data's names are stale and its numbers are the head's rows."""
    rows = dict(enumerate(order.classes.labels))

    def by_number(old: Labels, new: Labels) -> Labels:
        if not old.names or old.n_columns:
            return new
        return replace(
            new, distinct=[rows.get(k, k) if isinstance(k, int) else k for k in old.distinct]
        )

    labels = {
        split: [by_number(*pair) for pair in zip(original[split], shards, strict=True)]
        for split, shards in order.labels.items()
    }
    moved = [
        old
        for split in labels
        for old, named, numbered in zip(
            original[split], order.labels[split], labels[split], strict=True
        )
        if named.distinct != numbered.distinct
    ]
    if not moved:
        return order
    # A split that merely lacks some class was numbered on its own, and its names are sound.
    is_plausible = not is_listed and all(len(each.names or ()) == len(rows) for each in moved)
    cause = (
        "The data lists the classes in another order than the head, and such a list (a ClassLabel "
        "or class_to_idx) stays as it was when the labels are renumbered."
    )
    other = replace(order, labels=labels, notes=(), named_splits=())
    return replace(order, by_number=NumberReading(other, cause, is_plausible))


def _with_digit_names(order: ClassOrder) -> ClassOrder:
    """Read labels by name if they spell names that belong to other rows than their numbers."""
    numbered, shards = order.classes, [each for split in order.labels.values() for each in split]
    seen = [label for label in count_labels(shards) if label is not None]
    numbers = [label_from_text(name) for name in numbered.names]
    are_numbers = all(
        isinstance(k, int) and str(k) == n for k, n in zip(numbers, numbered.names, strict=True)
    )
    named = Classes(numbers if are_numbers else numbered.names, numbered.names)
    by_name = {label: row for label in seen if (row := named.row_of(label)) is not None}
    if any(each.n_columns for each in shards) or all(
        numbered.row_of(k) == row for k, row in by_name.items()
    ):
        return order
    has_words = any(isinstance(label_from_text(str(label)), str) for label in by_name)
    n_by_number = sum(numbered.row_of(label) is not None for label in seen)
    if not has_words and n_by_number > len(by_name):
        return order
    cause = "Some classes have a number for a name, and it is not the number of their row."
    is_plausible = not has_words and n_by_number == len(by_name)
    other = NumberReading(order, cause, is_plausible, is_usual=True)
    return replace(order, classes=named, is_assumed=False, by_number=other)


def _by_names(labels: LabelsBySplit, sources: _Sources, expects_new_names: bool) -> ClassOrder:
    """Decide the classes for data that names its label numbers, and renumber it by name."""
    named = labels_with_names(labels)
    stated = _by_precedence(labels, sources) if sources.head or sources.classes else None
    stated_naming = _stated_naming(sources, stated.classes if stated else None, named[0])
    naming = stated_naming or naming_of_data(named, len(stated.classes) if stated else None)
    renumbered, notes = renumber(labels, naming, expects_new_names)
    order = stated or _by_precedence(
        renumbered, sources, [] if sources.names else sorted(naming.names)
    )
    found = order.classes
    names_every_class = len(naming.names) == len(found)
    if stated_naming is None and not names_every_class:
        _require_all_columns(named[0], found, expects_new_names)
    has_no_names = are_placeholders(dict(zip(found.labels, found.names, strict=True)))
    if stated_naming is None and names_every_class and has_no_names:
        found = replace(found, names=[naming.names.get(k, str(k)) for k in found.labels])
    is_certain = stated_naming is not None or names_every_class
    named_splits = [
        split for split, shards in labels.items() if is_certain and all(s.names for s in shards)
    ]
    return replace(
        order,
        classes=found,
        labels=renumbered,
        notes=[*notes, *order.notes],
        named_splits=named_splits,
    )


def _stated_naming(sources: _Sources, classes: Classes | None, data: Labels) -> Naming | None:
    """Return the user's or the head's names for the classes, if the data is to match them."""
    head, shown = sources.head, sources.names
    if classes is None and shown is not None:
        classes = Classes(range(len(shown.values)), list(map(str, shown.values)))
    if classes is None:
        return None
    owner = next(each.source for each in (sources.classes, shown, head) if each is not None)
    naming = Naming(dict(zip(classes.labels, classes.names, strict=True)), owner)
    if any(isinstance(label, str) for label in classes.labels):
        return naming
    is_alike = naming.covers(data)
    if shown is not None and (is_alike or not shown.for_display):
        names = shown
    elif head is not None and head.names:
        names = ClassList(head.names, head.source)
    else:
        # Labels such as 1, 2, 3 can be what the data calls its numbers 0, 1, 2.
        return naming if is_alike and list(classes.labels) != list(range(len(classes))) else None
    naming = Naming(dict(zip(classes.labels, map(str, names.values), strict=True)), names.source)
    # A user who lists numbers has said which row of the head each training label stands for.
    if sources.classes is not None or (are_placeholders(naming.names) and not naming.covers(data)):
        return None
    return naming


def _label_columns(labels: Labels, classes: Classes, may_be_wider: bool) -> Labels:
    """Give the columns of a 0/1 matrix the labels of the head's rows.

    Further columns of a multilabel matrix are new labels, which take the next free numbers.
    """
    _require_all_columns(labels, classes, may_be_wider)
    if labels.n_columns is None or (labels.n_columns != len(classes) and not labels.is_multilabel):
        return labels
    first = max((k + 1 for k in classes.labels if isinstance(k, int)), default=len(classes))
    further = range(first, first + labels.n_columns - len(classes))
    return replace(labels, distinct=[*classes.labels, *further, None])


def _require_all_columns(labels: Labels, classes: Classes, may_be_wider: bool) -> None:
    """Refuse a multilabel matrix of another width than the head, whose columns are unknown."""
    surplus = (labels.n_columns or len(classes)) - len(classes)
    if labels.is_multilabel and (surplus < 0 or (surplus > 0 and not may_be_wider)):
        fix = f" If the last columns are new labels, set {ADD_CLASSES}." * (surplus > 0)
        raise InputError(
            f"{labels.source} has {labels.n_columns:,} columns of labels, but the head has "
            f"{len(classes):,} rows. Give a column for each row of the head, in order.{fix}",
            labels.source,
        )


def _by_precedence(
    labels: LabelsBySplit, sources: _Sources, named: Sequence[Label] = ()
) -> ClassOrder:
    """Apply the precedence. `named` has labels that the data names, with or without samples."""
    head, names = sources.head, sources.names
    stated = sources.classes or _labels_of_head(labels, sources)
    listed = stated or _assumed_labels(labels, sources, named)
    are_numbers = all(isinstance(label, int) for label in listed.values)
    if names is None and head is not None and head.names and are_numbers:
        names = ClassList(head.names, head.source)
    if not listed.values:
        raise InputError(f"{listed.source} is empty. List one class a line, in the head's order.")
    classes = Classes.of(listed.values, listed.source)
    n_classes = head.head.classes if head else len(classes)
    for each, what in ((listed, "labels"), (names, "names")):
        if each is not None and len(each.values) != n_classes:
            raise InputError(
                f"{each.source} lists {len(each.values):,} {what}, but the head has "
                f"{n_classes:,} classes. List one for each row of the head, in order, with no "
                "header."
            )
    if names is not None:
        classes = replace(classes, names=[str(name) for name in names.values])
    notes = []
    if stated is None and _are_signs(labels, classes):
        shown = ["-1", "1"] if list(classes.names) == ["0", "1"] else classes.names
        classes = Classes([-1, 1], shown)
        notes.append("The labels -1 and 1 were taken as the head's rows 0 and 1.")
    return ClassOrder(classes, labels, stated is None, stated is None and head is None, notes)


def _labels_of_head(labels: LabelsBySplit, sources: _Sources) -> ClassList | None:
    head = sources.head
    if head is None:
        return None
    if head.labels is not None:
        return ClassList(head.labels, head.source)
    first = labels.get("train") or labels.get("val") or labels.get("test", ())
    is_text = any(isinstance(label, str) for label in count_labels(first))
    if head.names and is_text and sources.names is None:
        return ClassList(head.names, head.source)
    return None


def _assumed_labels(labels: LabelsBySplit, sources: _Sources, named: Sequence[Label]) -> ClassList:
    if sources.head is not None:
        return ClassList(range(sources.head.head.classes), sources.head.source)
    source = labels["train"][0].source
    if named:
        return ClassList(named, source)
    seen, counts = infer_classes(labels), count_labels(labels["train"])
    refuse_ids_as_labels(len(counts), counts.total(), source)
    if sources.names is not None:
        names = Classes(sources.names.values, [])
        if any(isinstance(label, str) and names.row_of(label) is not None for label in seen):
            return sources.names
    return ClassList(seen, source)


def _are_signs(labels: LabelsBySplit, classes: Classes) -> bool:
    """Return whether the labels are −1 and +1, for a head whose rows are 0 and 1."""
    if list(classes.labels) != [0, 1]:
        return False
    found = {label_from_text(str(k)) for shards in labels.values() for k in count_labels(shards)}
    return {label for label in found if label == -1 or not could_mean_unlabelled(label)} == {-1, 1}
