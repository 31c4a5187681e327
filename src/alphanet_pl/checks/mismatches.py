"""Noticing labels that do not stand for the classes that they seem to, and naming the cause."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from alphanet_pl.adapters.labels.reading import LabelledShard, could_be_marker, label_counts
from alphanet_pl.checks.label_offsets import Slip, find_slip
from alphanet_pl.core.bundle import is_near_chance
from alphanet_pl.core.classes import Classes, Label, as_it_looks, label_from_text
from alphanet_pl.core.head import Head, without_prior
from alphanet_pl.core.samples import Features, Samples
from alphanet_pl.system.errors import listed

_ROWS_SCORED = 2000


def balanced_accuracy(head: Head, samples: Samples) -> float:
    """The head's mean class accuracy, from 0 to 1, on a few samples of each class."""
    if not len(samples):
        return 0.0
    labels, offsets = _offsets(head, samples)
    return float(_rates(labels, offsets == 0).mean())


def _offsets(head: Head, samples: Samples) -> tuple[Tensor, Tensor]:
    scored = samples.a_few_of_each_class(max(_ROWS_SCORED, head.classes))
    return scored.labels, head.predictions(scored.features) - scored.labels


def _rates(labels: Tensor, hits: Tensor) -> Tensor:
    """For each class that has samples."""
    sizes = labels.bincount()
    return (labels.bincount(hits.double()) / sizes)[sizes > 0]


Reading = Mapping[Label, int]


@dataclass(frozen=True)
class PartLabels:
    """One part's labels, each of which is a class, a marker, or one that the head lacks."""

    name: str
    shards: Sequence[LabelledShard]
    classes: Classes

    @property
    def is_training(self) -> bool:
        """Whether the head is taken to have been trained on this part."""
        return self.name == "train"

    @cached_property
    def counts(self) -> Counter[Label | None]:
        """The number of rows of each label."""
        return label_counts(self.shards)

    @cached_property
    def rows(self) -> Reading:
        """The head's row for each label that has one."""
        found = {label: self.classes.row_of(label) for label in self.counts if label is not None}
        return {label: row for label, row in found.items() if row is not None}

    @cached_property
    def markers(self) -> list[Label | None]:
        """The labels that mean unlabelled."""
        return [label for label in self.counts if label not in self.rows and could_be_marker(label)]

    @cached_property
    def lacking(self) -> list[Label]:
        """The labels that the head has no class for."""
        known = {*self.rows, *self.markers}
        return [label for label in self.counts if label is not None and label not in known]

    @property
    def labels(self) -> list[Label]:
        """All labels but the markers."""
        return [*self.rows, *self.lacking]

    def share(self, labels: Iterable[Label]) -> float:
        """The share of the labelled rows that have one of these labels."""
        return sum(map(self.counts.__getitem__, labels)) / sum(self.counts[k] for k in self.labels)

    def coded(self, reading: Reading) -> Tensor:
        """Each sample's row of the head, or -1."""
        pieces = []
        for each in self.shards:
            known = [-1 if k is None else reading.get(k, -1) for k in each.labels.distinct]
            pieces.append(np.array(known, np.int64)[each.labels.codes])
        return torch.from_numpy(np.concatenate(pieces))

    def samples(self, reading: Reading) -> Samples:
        """The samples, if these labels stand for these rows. Other samples are left out."""
        rows = self.coded(reading)
        whole = Samples(Features([each.shard for each in self.shards]), rows)
        return whole if rows.min() >= 0 else whole.subset((rows >= 0).nonzero()[:, 0])


@dataclass(frozen=True)
class _OtherReading:
    """`is_tidier` if it gives every label a row, and the plain reading does not."""

    rows: Reading
    cause: str
    is_tidier: bool


def find_mismatch(
    part: PartLabels, head: Head | None, trained: Sequence[Label], is_assumed: bool
) -> str | None:
    """The cause, if the part's labels do not stand for the classes that they seem to.

    `trained` has the training labels.
    """
    classes = part.classes
    if not part.rows:
        are_words = isinstance(label_from_text(str(part.lacking[0])), str)
        if are_words and isinstance(classes.labels[0], int):
            return "The labels are text, and the head's classes are numbers."
        return "No label is one of the head's classes."
    if cause := _misspelt(part, classes):
        return cause
    if head is None:
        return _unlike_training(part, trained) if is_assumed else _too_many(part)
    others = [*_shifted(part, classes, is_assumed), *(_ranked(part, head) if is_assumed else ())]
    causes = (other.cause for other in others if _fits_better(part, head, other))
    return next(causes, None) or _too_many(part)


def _misspelt(part: PartLabels, classes: Classes) -> str | None:
    def letters(label: Label) -> str:
        return as_it_looks(str(label).replace("_", " ")).casefold()

    words = [label for label in part.lacking if isinstance(label, str)]
    known = {letters(name): name for name in (*classes.names, *classes.labels)} if words else {}
    for label in words:
        if letters(label) in known:
            return (
                f"{label!r} could be the class {known[letters(label)]!r}, but is spelt otherwise."
            )
    return None


def _too_many(part: PartLabels) -> str | None:
    # Held-out data of a long tail can have many classes that training never met.
    share = part.share(part.lacking)
    if share > (0.5 if part.is_training else 0.9):
        return f"The head has no class for {share:.0%} of the rows, so it is for other data."
    return None


def _unlike_training(part: PartLabels, training_labels: Sequence[Label]) -> str | None:
    trained = {part.classes.row_of(label) for label in training_labels}
    new = [label for label in part.labels if part.rows.get(label, -1) not in trained]
    if part.share(new) > 0.9:
        return f"{part.share(new):.0%} of the rows have a label that the training data lacks."
    own, training = (set(_numbers(each).values()) for each in (part.labels, training_labels))
    for shift in (-1, 1):
        if new and len(own) > 1 and own == {number + shift for number in training}:
            return (
                f"The labels count from {min(own)}, and the training labels from {min(training)}."
            )
    return None


def _written(markers: Iterable[Label | None]) -> list[Label]:
    return [label for label in markers if label is not None]


def _numbers(labels: Sequence[Label]) -> dict[Label, int]:
    """The labels as numbers, if all of them are."""
    plain = {label: label_from_text(str(label)) for label in labels}
    numbers = {label: number for label, number in plain.items() if isinstance(number, int)}
    return numbers if len(numbers) == len(plain) else {}


def _shifted(part: PartLabels, classes: Classes, is_assumed: bool) -> Iterator[_OtherReading]:
    numbers, first = _numbers(part.labels), classes.labels[0]
    if not numbers or not isinstance(first, int):
        return
    suspected = {1: bool(part.lacking) or first not in numbers.values()}
    suspected[-1] = bool(part.lacking) or -1 in _numbers(_written(part.markers)).values()
    for shift in (shift for shift, is_suspected in suspected.items() if is_suspected):
        found = {label: classes.row_of(number - shift) for label, number in numbers.items()}
        rows = {label: row for label, row in found.items() if row is not None}
        cause = (
            f"The labels seem to count from {first + shift}, and the head's classes from {first}."
        )
        is_tidier = is_assumed and bool(part.lacking) and len(rows) == len(found)
        yield _OtherReading(rows, cause, is_tidier)


def _ranked(part: PartLabels, head: Head) -> Iterator[_OtherReading]:
    """scikit-learn gives a row to each training label in turn, whatever its number."""
    for labels in (
        ([*part.labels], [*part.labels, *_written(part.markers)]) if part.is_training else ()
    ):
        numbers = _numbers(labels)
        if len(numbers) == head.classes > len(part.rows):
            order = sorted(numbers, key=numbers.__getitem__)
            cause = (
                f"The head seems to have a row for each of the training labels ({listed(order)}), "
                "which are not row numbers."
            )
            yield _OtherReading({label: row for row, label in enumerate(order)}, cause, True)
            return


def _fits_better(part: PartLabels, head: Head, other: _OtherReading) -> bool:
    """The head's own predictions decide, on the labels that the two readings dispute."""
    disputed = {label: row for label, row in other.rows.items() if part.rows.get(label) != row}
    if not disputed:
        return False
    theirs = balanced_accuracy(head, part.samples(disputed))
    if all(label in part.markers for label in disputed):
        return theirs > 0.5 or len(part.rows) == 1
    by_luck = 1.5 / len(disputed) + 0.05
    if theirs <= by_luck and not other.is_tidier:
        return False
    plain = balanced_accuracy(
        head, part.samples({k: part.rows[k] for k in disputed if k in part.rows})
    )
    return theirs >= plain if other.is_tidier else theirs > 2 * plain + by_luck


def find_label_slip(part: PartLabels, head: Head) -> Slip | None:
    """A slip of labels that are numbers. The head may lack the last of the part's classes."""
    labels, numbers = list(part.classes.labels), _numbers(part.labels)
    if not numbers or not all(isinstance(label, int) for label in labels):
        return None
    # Labels past the last class count only if they run on from it.
    known = set(numbers.values())
    labels += itertools.takewhile(known.__contains__, itertools.count(int(labels[-1]) + 1))
    places = {label: row for row, label in enumerate(labels)}
    rows = {label: places[number] for label, number in numbers.items() if number in places}
    slip = find_slip(head, part.samples(rows)) if rows else None
    return slip and replace(slip, label=int(labels[slip.label]))


def find_foreign_head(part: PartLabels, head: Head, rows_used: int) -> str | None:
    """The cause, if the head is for other data. `rows_used` counts the classes of all parts."""
    is_mostly_unused = part.is_training and 2 * rows_used < head.classes
    if not is_mostly_unused and part.share(part.lacking) <= (0 if part.is_training else 0.2):
        return None
    samples = part.samples(part.rows).a_few_of_each_class(max(_ROWS_SCORED, head.classes))
    accuracy, chance = balanced_accuracy(head, samples), 1 / head.classes
    # A sound head may favour its frequent classes so much that it never predicts the others.
    unbiased = balanced_accuracy(without_prior(head, samples), samples)
    if not is_near_chance(accuracy, head.classes) or not is_near_chance(unbiased, head.classes):
        return None
    return (
        f"The labels name {len(part.labels):,} classes and the head has {head.classes:,}. Where "
        f"they match, its mean class accuracy is {accuracy:.1%}, and chance is {chance:.1%}, so "
        "the head seems to be for other data."
    )


def find_other_order(part: PartLabels, head: Head) -> str | None:
    """The cause, if the scores speak against this order of the classes.

    Two classes are swapped if each one's samples favour the other's row, whatever the biases.
    """
    samples = part.samples(part.rows).a_few_of_each_class(max(_ROWS_SCORED, head.classes))
    plain = without_prior(head, samples)
    predictions = plain.predictions(samples.features)
    for row in samples.labels.unique().tolist():
        other = int(predictions[samples.labels == row].mode().values)
        own, theirs = ((samples.labels == each).nonzero()[:, 0] for each in (row, other))
        if other == row or not len(theirs):
            continue
        lead = head.weight[row] - head.weight[other]
        ours, others = (samples.features.rows(rows) @ lead for rows in (own, theirs))
        wins = float(
            (ours[:, None] > others).float().mean() + (ours[:, None] == others).float().mean() / 2
        )
        # The spread of the Mann-Whitney statistic, were the two classes alike.
        spread = ((len(own) + len(theirs) + 1) / (12 * len(own) * len(theirs))) ** 0.5
        if wins < 0.5 - 3 * spread:
            names = part.classes.names
            return f"The samples of {names[row]!r} score as those of {names[other]!r} should."
    return None
