"""The one place that settles which class each row of the head stands for.

The labels, and so their order, come from the first of these that exists:

1. the user: `classes=`, `data.classes`, or a bundle folder's manifest;
2. the head's own labels, such as `classes_`;
3. the head's own names, such as `id2label`, if the samples' labels are text;
4. the head's row numbers;
5. with no head yet, `data.names` if the samples' labels are among them;
6. the samples' labels, sorted.

The names to show are those of `data.names`, or else the head's own, or else the labels.
"""

from dataclasses import dataclass, replace

from alphanet_pl.bundle.classes import Classes, label_from_text
from alphanet_pl.inputs.given import ClassList, Given
from alphanet_pl.inputs.labels import could_be_marker, label_counts, labels_seen
from alphanet_pl.system.errors import InputError, Option

CLASSES = Option("data.classes", "FILE", python="classes=[...]")


@dataclass(frozen=True)
class ClassOrder:
    """The classes. They are assumed if nobody listed them, and are then checked more closely."""

    classes: Classes
    is_assumed: bool
    notes: tuple[str, ...] = ()


def resolve_classes(given: Given) -> ClassOrder:
    """Settle the classes and their order, by the precedence above."""
    head = given.head
    listed = given.classes or _heads_labels(given)
    labels = listed or _assumed_labels(given)
    names = given.names
    if names is None and head is not None and head.names and given.classes is None:
        names = ClassList(head.names, head.source)
    if not labels.values:
        raise InputError(f"{labels.source} is empty. List one class a line, in the head's order.")
    classes = Classes.of(labels.values, labels.source)
    count = head.head.classes if head else len(classes)
    for each in filter(None, (labels, names)):
        if len(each.values) != count:
            raise InputError(
                f"{each.source} lists {len(each.values):,} classes, but the head has {count:,}. "
                "List one class for each row of the head, in order, with no header."
            )
    if names is not None:
        classes = replace(classes, names=[str(name) for name in names.values])
    if listed is None and _are_signs(given, classes):
        shown = ["-1", "1"] if list(classes.names) == ["0", "1"] else classes.names
        note = "The labels -1 and 1 were taken as the head's rows 0 and 1."
        return ClassOrder(Classes([-1, 1], shown), is_assumed=True, notes=(note,))
    return ClassOrder(classes, is_assumed=listed is None)


def _heads_labels(given: Given) -> ClassList | None:
    head = given.head
    if head is None:
        return None
    if head.labels is not None:
        return ClassList(head.labels, head.source)
    first = next(iter(given.parts.values()), ())
    if head.names and any(isinstance(label, str) for label in label_counts(first)):
        return ClassList(head.names, head.source)
    return None


def _assumed_labels(given: Given) -> ClassList:
    if given.head is not None:
        return ClassList(range(given.head.head.classes), given.head.source)
    seen = labels_seen(given.parts)
    if given.names is not None:
        named = Classes(given.names.values, [])
        if any(isinstance(label, str) and named.row_of(label) is not None for label in seen):
            return given.names
    return ClassList(seen, given.parts["train"][0].labels.source)


def _are_signs(given: Given, classes: Classes) -> bool:
    """Whether the labels are −1 and +1, for a head whose rows are 0 and 1."""
    if list(classes.labels) != [0, 1]:
        return False
    counts = map(label_counts, given.parts.values())
    labels = {label_from_text(str(label)) for each in counts for label in each}
    return {label for label in labels if label == -1 or not could_be_marker(label)} == {-1, 1}
