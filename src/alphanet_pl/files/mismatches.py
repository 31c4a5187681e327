"""Telling untidy labels from labels that are numbered or spelt otherwise than the head's."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from torch import Tensor

from alphanet_pl.bundle.classes import Classes, Label, as_it_looks, label_from_text
from alphanet_pl.bundle.head import Head
from alphanet_pl.bundle.samples import Features, Samples

_ROWS_SCORED = 2000
Reading = Mapping[Label, int]


@dataclass(frozen=True)
class Evidence:
    """One part's labels, less the markers. `rows` has those that match a class."""

    is_training: bool
    counts: Mapping[Label, int]
    rows: Reading
    training_labels: Sequence[Label]
    rows_in_use: int
    features: Features
    coded: Callable[[Reading], Tensor]

    @property
    def lacking(self) -> list[Label]:
        return [label for label in self.counts if label not in self.rows]

    def share(self, labels: Sequence[Label]) -> float:
        return sum(self.counts[label] for label in labels) / sum(self.counts.values())

    def agreement(self, head: Head, reading: Reading) -> float:
        """If labels stand for these rows."""
        samples = Samples(self.features, self.coded(reading))
        return agreement(head, samples.subset((samples.labels >= 0).nonzero()[:, 0]))


def agreement(head: Head, samples: Samples) -> float:
    """The head's mean class accuracy, on a few samples of each class."""
    if not len(samples):
        return 0.0
    ranks, _ = samples.stratified_ranks()
    scored = samples.subset(ranks.argsort(stable=True)[:_ROWS_SCORED].sort().values)
    hits = (head.predictions(scored.features) == scored.labels).double()
    sizes = scored.labels.bincount()
    return float((scored.labels.bincount(hits) / sizes)[sizes > 0].mean())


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
    if is_assumed and (cause := _renumbered(part, head)):
        return cause
    return _too_many(part) or _foreign_head(part, head)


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


def _renumbered(part: Evidence, head: Head) -> str | None:
    """Labels that are not row numbers though they look so. The head's own predictions decide."""
    numbers = _numbers(part.counts)
    readings: list[tuple[Reading, str]] = []
    if numbers and min(numbers.values()) >= 1 and max(numbers.values()) <= head.classes:
        from_one = {label: number - 1 for label, number in numbers.items()}
        readings.append((from_one, "The labels seem to count from 1, and the head's rows from 0."))
    training = sorted(_numbers(part.training_labels).values())
    if numbers and part.is_training and part.lacking and len(training) == head.classes:
        places = {number: place for place, number in enumerate(training)}
        cause = "The head seems to have a row for each training label, whose numbers have gaps."
        readings.append(({label: places[number] for label, number in numbers.items()}, cause))
    for reading, cause in readings:
        disputed = [label for label, row in reading.items() if part.rows.get(label) != row]
        other = part.agreement(head, {label: reading[label] for label in disputed})
        plain = part.agreement(head, {k: part.rows[k] for k in disputed if k in part.rows})
        # A reading that gives every label a row needs no more support than the plain one has.
        if other >= plain if part.lacking else other > 2 * plain + 1.5 / len(disputed) + 0.05:
            return cause
    return None


def _foreign_head(part: Evidence, head: Head) -> str | None:
    is_mostly_unused = part.is_training and 2 * part.rows_in_use < head.classes
    if not is_mostly_unused and part.share(part.lacking) <= (0 if part.is_training else 0.2):
        return None
    accuracy, chance = part.agreement(head, part.rows), 1 / head.classes
    if accuracy >= min(3 * chance + 0.01, chance + 0.1):
        return None
    return (
        f"The labels name {len(part.counts):,} classes and the head has {head.classes:,}. Where "
        f"they match, its mean class accuracy is {accuracy:.1%}, and chance is {chance:.1%}, so "
        "the head seems to be for other data."
    )
