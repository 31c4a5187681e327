"""Telling untidy labels from labels that are numbered or spelt otherwise than the head's."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from torch import Tensor

from alphanet_pl.bundle.chance import is_near_chance
from alphanet_pl.bundle.classes import Classes, Label, as_it_looks, label_from_text
from alphanet_pl.bundle.head import Head
from alphanet_pl.bundle.samples import Features, Samples
from alphanet_pl.files.agreement import agreement, slip
from alphanet_pl.system.errors import listed

Reading = Mapping[Label, int]


@dataclass(frozen=True)
class Evidence:
    """One part's labels, less the markers. `rows` has those that match a class."""

    is_training: bool
    counts: Mapping[Label, int]
    rows: Reading
    markers: Sequence[Label]
    training_labels: Sequence[Label]
    rows_in_use: int
    features: Features
    coded: Callable[[Reading], Tensor]

    @property
    def lacking(self) -> list[Label]:
        return [label for label in self.counts if label not in self.rows]

    def share(self, labels: Sequence[Label]) -> float:
        return sum(self.counts[label] for label in labels) / sum(self.counts.values())

    def samples(self, reading: Reading) -> Samples:
        """If these labels stand for these rows."""
        samples = Samples(self.features, self.coded(reading))
        return samples.subset((samples.labels >= 0).nonzero()[:, 0])

    def agreement(self, head: Head, reading: Reading) -> float:
        return agreement(head, self.samples(reading))


@dataclass(frozen=True)
class _OtherReading:
    """`is_tidier` if it gives every label a row, and the plain reading does not."""

    rows: Reading
    cause: str
    is_tidier: bool


def mismatch(
    part: Evidence, head: Head | None, classes: Classes, *, is_assumed: bool
) -> str | None:
    """The cause, if the part's labels do not stand for the classes that they seem to."""
    if not part.rows:
        are_words = isinstance(label_from_text(str(part.lacking[0])), str)
        if are_words and isinstance(classes.labels[0], int):
            return "The labels are text, and the head's classes are numbers."
        return "No label is one of the head's classes."
    if cause := _misspelt(part, classes):
        return cause
    if head is None:
        return _unlike_training(part, classes) if is_assumed else _too_many(part)
    others = [*_shifted(part, classes, is_assumed), *(_ranked(part, head) if is_assumed else ())]
    causes = (other.cause for other in others if _fits_better(part, head, other))
    cause = next(causes, None) or _too_many(part)
    if cause is None and is_assumed and part.is_training:
        cause = _slipped(part, head)
    return cause or _foreign_head(part, head)


def _misspelt(part: Evidence, classes: Classes) -> str | None:
    def letters(label: Label) -> str:
        return as_it_looks(str(label).replace("_", " ")).casefold()

    words = [label for label in part.lacking if isinstance(label, str)]
    known = {letters(name): name for name in (*classes.names, *classes.labels)} if words else {}
    for label in words:
        if letters(label) in known:
            return f"{label!r} could be the class {known[letters(label)]!r}, but is not just that."
    return None


def _too_many(part: Evidence) -> str | None:
    # Held-out data of a long tail can have many classes that training never met.
    share = part.share(part.lacking)
    if share > (0.5 if part.is_training else 0.9):
        return f"The head has no class for {share:.0%} of the rows, so it is for other data."
    return None


def _unlike_training(part: Evidence, classes: Classes) -> str | None:
    trained = {classes.row_of(label) for label in part.training_labels}
    new = [label for label in part.counts if part.rows.get(label, -1) not in trained]
    if part.share(new) > 0.9:
        return f"{part.share(new):.0%} of the rows have a label that the training data lacks."
    own, training = (set(_numbers(each).values()) for each in (part.counts, part.training_labels))
    for shift in (-1, 1):
        if new and len(own) > 1 and own == {number + shift for number in training}:
            return (
                f"The labels count from {min(own)}, and the training labels from {min(training)}."
            )
    return None


def _numbers(labels: Sequence[Label] | Mapping[Label, int]) -> dict[Label, int]:
    """The labels as numbers, if all of them are."""
    plain = {label: label_from_text(str(label)) for label in labels}
    numbers = {label: number for label, number in plain.items() if isinstance(number, int)}
    return numbers if len(numbers) == len(plain) else {}


def _shifted(part: Evidence, classes: Classes, is_assumed: bool) -> Iterator[_OtherReading]:
    numbers, first = _numbers(part.counts), classes.labels[0]
    if not numbers or not isinstance(first, int):
        return
    suspected = {1: bool(part.lacking) or first not in numbers.values()}
    suspected[-1] = bool(part.lacking) or -1 in _numbers(part.markers).values()
    for shift in (shift for shift, is_suspected in suspected.items() if is_suspected):
        found = {label: classes.row_of(number - shift) for label, number in numbers.items()}
        rows = {label: row for label, row in found.items() if row is not None}
        cause = (
            f"The labels seem to count from {first + shift}, and the head's classes from {first}."
        )
        is_tidier = is_assumed and bool(part.lacking) and len(rows) == len(found)
        yield _OtherReading(rows, cause, is_tidier)


def _ranked(part: Evidence, head: Head) -> Iterator[_OtherReading]:
    """scikit-learn gives a row to each training label in turn, whatever its number."""
    for labels in ([*part.counts], [*part.counts, *part.markers]) if part.is_training else ():
        numbers = _numbers(labels)
        if len(numbers) == head.classes > len(part.rows):
            order = sorted(numbers, key=numbers.__getitem__)
            cause = (
                f"The head seems to have a row for each of the training labels ({listed(order)}), "
                "which are not row numbers."
            )
            yield _OtherReading({label: row for row, label in enumerate(order)}, cause, True)
            return


def _fits_better(part: Evidence, head: Head, other: _OtherReading) -> bool:
    """The head's own predictions decide, on the labels that the two readings dispute."""
    disputed = {label: row for label, row in other.rows.items() if part.rows.get(label) != row}
    if not disputed:
        return False
    theirs = part.agreement(head, disputed)
    if all(label in part.markers for label in disputed):
        return theirs > 0.5 or len(part.rows) == 1
    by_luck = 1.5 / len(disputed) + 0.05
    if theirs <= by_luck and not other.is_tidier:
        return False
    plain = part.agreement(head, {k: part.rows[k] for k in disputed if k in part.rows})
    return theirs >= plain if other.is_tidier else theirs > 2 * plain + by_luck


def _slipped(part: Evidence, head: Head) -> str | None:
    rows = {label: n for label, n in _numbers(part.counts).items() if 0 <= n < 2 * head.classes}
    if not rows or max(rows.values()) == head.classes - 1:
        return None
    found = slip(head, part.samples(rows))
    if found is None:
        return None
    label, offset = found
    return (
        f"From about label {label} on, the head predicts the row {abs(offset)} "
        f"{'after' if offset > 0 else 'before'} each label's own, so the "
        f"{'labels were numbered' if offset > 0 else 'head was trained'} without some class."
    )


def _foreign_head(part: Evidence, head: Head) -> str | None:
    is_mostly_unused = part.is_training and 2 * part.rows_in_use < head.classes
    if not is_mostly_unused and part.share(part.lacking) <= (0 if part.is_training else 0.2):
        return None
    accuracy, chance = part.agreement(head, part.rows), 1 / head.classes
    if not is_near_chance(accuracy, head.classes):
        return None
    return (
        f"The labels name {len(part.counts):,} classes and the head has {head.classes:,}. Where "
        f"they match, its mean class accuracy is {accuracy:.1%}, and chance is {chance:.1%}, so "
        "the head seems to be for other data."
    )
