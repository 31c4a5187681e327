"""The one place that settles which class each row of the head stands for.

The labels, and so their order, come from the first of these that exists:

1. the user: `classes=`, `data.classes`, or a bundle folder's manifest;
2. the head's own labels, such as `classes_`;
3. the head's own names, such as `id2label`, if the samples' labels are text;
4. the head's row numbers;
5. with no head yet, `data.names` if the samples' labels are among them;
6. the samples' labels, sorted.

The names to show are those of `data.names`, or else the head's own, or else the data's own, or
else the labels. A part that names its label numbers is matched by name: to the names of the user or
the head if they have any, and else to those of the training data.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from alphanet_pl.adapters.given import ClassList, Given
from alphanet_pl.adapters.labels.class_names import (
    Naming,
    are_placeholders,
    named_labels,
    naming_of_data,
    renumber,
)
from alphanet_pl.adapters.labels.reading import (
    LabelledShard,
    Labels,
    Parts,
    could_be_marker,
    label_counts,
    labels_seen,
    refuse_ids_as_labels,
)
from alphanet_pl.core.classes import Classes, Label, label_from_text
from alphanet_pl.system.errors import InputError


@dataclass(frozen=True)
class ClassOrder:
    """The classes, and the parts with labels that stand for them.

    Attributes:
        is_assumed: nobody listed the classes, so they are checked more closely.
        named_parts: the parts that were matched by name, whose numbers need no check.
    """

    classes: Classes
    parts: Parts
    is_assumed: bool
    notes: Sequence[str] = ()
    named_parts: Collection[str] = ()


def resolve_classes(given: Given) -> ClassOrder:
    """Settle the classes and their order, by the precedence above."""
    named = named_labels(given.parts)
    if not named:
        order = _by_precedence(given)
        return replace(order, parts=_one_hot_as_labels(order.parts, order.classes))
    own = _by_precedence(given).classes if given.head or given.classes else None
    naming = _own_naming(given, own, named)
    has_own_names = naming is not None
    naming = naming or naming_of_data(named, len(own) if own else None)
    parts, notes = renumber(given.parts, naming)
    if own is None:
        known = [] if given.names else sorted(naming.names)
        order = _by_precedence(replace(given, parts=parts), known)
    else:
        order = replace(_by_precedence(given), parts=parts)
    classes = order.classes
    if not has_own_names and are_placeholders(
        dict(zip(classes.labels, classes.names, strict=True))
    ):
        names = [naming.names.get(label, str(label)) for label in classes.labels]
        is_whole = len(naming.names) == len(classes)
        classes = replace(classes, names=names) if is_whole else classes
    is_sure = has_own_names or len(naming.names) == len(classes)
    sure = [k for k, v in given.parts.items() if is_sure and all(s.labels.names for s in v)]
    return replace(order, classes=classes, notes=[*notes, *order.notes], named_parts=sure)


def _own_naming(given: Given, classes: Classes | None, named: Sequence[Labels]) -> Naming | None:
    """The names that the user or the head has for the classes, if the data is to match them."""
    if classes is None and given.names is not None:
        classes = Classes(range(len(given.names.values)), list(map(str, given.names.values)))
    if classes is None:
        return None
    lists = (given.classes, given.names, given.head)
    owner = next(each.source for each in lists if each is not None)
    naming = Naming(dict(zip(classes.labels, classes.names, strict=True)), owner)
    if any(isinstance(label, str) for label in classes.labels):
        return naming
    is_alike = naming.covers(named[0])
    if given.names is not None and (is_alike or not given.names.for_display):
        names = given.names
    elif given.head is not None and given.head.names:
        names = ClassList(given.head.names, given.head.source)
    else:
        # Labels such as 1, 2, 3 can be what the data calls its numbers 0, 1, 2.
        return naming if is_alike and list(classes.labels) != list(range(len(classes))) else None
    naming = Naming(dict(zip(classes.labels, map(str, names.values), strict=True)), names.source)
    # A user who lists numbers has said how the training data's numbers meet the head's rows.
    if given.classes is not None or (
        are_placeholders(naming.names) and not naming.covers(named[0])
    ):
        return None
    return naming


def _one_hot_as_labels(parts: Parts, classes: Classes) -> Parts:
    """A one-hot row as wide as the head has a place for each of the head's rows."""

    def placed(shard: LabelledShard) -> LabelledShard:
        if shard.labels.columns != len(classes):
            return shard
        return replace(shard, labels=replace(shard.labels, distinct=[*classes.labels, None]))

    return {part: [placed(each) for each in shards] for part, shards in parts.items()}


def _by_precedence(given: Given, known: Sequence[Label] = ()) -> ClassOrder:
    """`known` are labels that the data names, even if it has no sample of them."""
    head = given.head
    listed = given.classes or _heads_labels(given)
    labels = listed or _assumed_labels(given, known)
    names = given.names
    if names is None and head is not None and head.names and _are_numbers(labels):
        names = ClassList(head.names, head.source)
    if not labels.values:
        raise InputError(f"{labels.source} is empty. List one class a line, in the head's order.")
    classes = Classes.of(labels.values, labels.source)
    count = head.head.classes if head else len(classes)
    for each, what in ((labels, "labels"), (names, "names")):
        if each is not None and len(each.values) != count:
            raise InputError(
                f"{each.source} lists {len(each.values):,} {what}, but the head has {count:,} "
                "classes. List one for each row of the head, in order, with no header."
            )
    if names is not None:
        classes = replace(classes, names=[str(name) for name in names.values])
    if listed is None and _are_signs(given, classes):
        shown = ["-1", "1"] if list(classes.names) == ["0", "1"] else classes.names
        note = "The labels -1 and 1 were taken as the head's rows 0 and 1."
        return ClassOrder(Classes([-1, 1], shown), given.parts, is_assumed=True, notes=[note])
    return ClassOrder(classes, given.parts, is_assumed=listed is None)


def _are_numbers(labels: ClassList) -> bool:
    return all(isinstance(label, int) for label in labels.values)


def _heads_labels(given: Given) -> ClassList | None:
    head = given.head
    if head is None:
        return None
    if head.labels is not None:
        return ClassList(head.labels, head.source)
    labels = label_counts(given.parts.get("train", ()))
    is_text = any(isinstance(label, str) for label in labels)
    if head.names and is_text and given.names is None:
        return ClassList(head.names, head.source)
    return None


def _assumed_labels(given: Given, known: Sequence[Label]) -> ClassList:
    if given.head is not None:
        return ClassList(range(given.head.head.classes), given.head.source)
    train = given.parts["train"]
    if known:
        return ClassList(known, train[0].labels.source)
    seen = labels_seen(given.parts)
    counts = label_counts(train)
    refuse_ids_as_labels(len(counts), counts.total(), train[0].labels.source)
    if given.names is not None:
        named = Classes(given.names.values, [])
        if any(isinstance(label, str) and named.row_of(label) is not None for label in seen):
            return given.names
    return ClassList(seen, train[0].labels.source)


def _are_signs(given: Given, classes: Classes) -> bool:
    """Whether the labels are −1 and +1, for a head whose rows are 0 and 1."""
    if list(classes.labels) != [0, 1]:
        return False
    counts = map(label_counts, given.parts.values())
    labels = {label_from_text(str(label)) for each in counts for label in each}
    return {label for label in labels if label == -1 or not could_be_marker(label)} == {-1, 1}
