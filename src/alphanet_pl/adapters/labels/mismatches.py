"""Finding labels that do not stand for the classes that they seem to, and naming the cause."""

import itertools
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from alphanet_pl.adapters.data_settings import ADD_CLASSES
from alphanet_pl.adapters.labels.reading import Labels, could_mean_unlabelled, count_labels
from alphanet_pl.checks.head_fit import accuracy_if_near_chance, balanced_accuracy
from alphanet_pl.checks.label_offsets import LabelOffset, find_label_offset
from alphanet_pl.core.classes import Classes, Label, as_it_looks, label_from_text
from alphanet_pl.core.head import Head
from alphanet_pl.core.label_sets import LabelSets
from alphanet_pl.core.samples import Features, Samples
from alphanet_pl.system.errors import listed

# One way to read labels: the row of the head that each of them stands for.
Reading = Mapping[Label, int]


@dataclass(frozen=True)
class SplitLabels:
    """One split's labels, each of which is a class, means unlabelled, or is unknown to the head.

    Attributes:
        rows: the head's row for each label that has one.
        features: None if they have not been extracted yet.
        mapped: labels that the head lacks, but that the user's class changes account for.
    """

    name: str
    shards: Sequence[Labels]
    classes: Classes
    rows: Reading
    features: Features | None = None
    mapped: Collection[Label] = ()

    @classmethod
    def look_up(
        cls, name: str, shards: Sequence[Labels], classes: Classes, features: Features | None
    ) -> "SplitLabels":
        """Look up each of a split's labels among the classes."""
        found = {k: classes.row_of(k) for k in count_labels(shards) if k is not None}
        rows = {label: row for label, row in found.items() if row is not None}
        return cls(name, shards, classes, rows, features)

    @property
    def is_training(self) -> bool:
        """Whether this is the training split."""
        return self.name == "train"

    @property
    def is_multilabel(self) -> bool:
        """Whether each sample has a set of labels."""
        return self.shards[0].is_multilabel

    @property
    def source(self) -> str:
        """The file or argument to name in messages."""
        return self.shards[0].source

    @cached_property
    def counts(self) -> Counter[Label | None]:
        """The number of rows of each label."""
        return count_labels(self.shards)

    @property
    def without_row(self) -> list[Label]:
        """The labels that are not classes of the head, for whatever reason."""
        return [label for label in self.counts if label is not None and label not in self.rows]

    @cached_property
    def unlabelled(self) -> list[Label | None]:
        """The values that mean unlabelled."""
        known = {*self.rows, *self.mapped}
        lacking = [label for label in self.counts if label not in known]
        candidates = [label for label in lacking if could_mean_unlabelled(label)]
        return [label for label in candidates if not self._is_in_sequence(label, lacking)]

    def _is_in_sequence(self, label: Label | None, lacking: Sequence[Label | None]) -> bool:
        """Return whether a number such as 255 or 999 is just one more among the class numbers."""
        number = label_from_text(str(label))
        if not isinstance(number, int) or number < 0:
            return False
        new = {label_from_text(str(each)) for each in lacking}
        is_next_known = self.classes.row_of(number + 1) is not None
        return is_next_known or not new.isdisjoint({number - 1, number + 1})

    @cached_property
    def unknown(self) -> list[Label]:
        """The labels that the head has no class for."""
        explained = {*self.mapped, *self.unlabelled}
        return [label for label in self.without_row if label not in explained]

    @property
    def labels(self) -> list[Label]:
        """The labels that are classes of the head or unknown to it."""
        return [*self.rows, *self.unknown]

    def share(self, labels: Iterable[Label]) -> float:
        """Return the share of the labelled rows that have one of these labels."""
        return self.count(labels) / self.count([*self.labels, *self.mapped])

    def count(self, labels: Iterable[Label | None]) -> int:
        """Count the rows that have one of these labels."""
        return sum(self.counts[label] for label in labels)

    def encode(self, reading: Reading) -> Tensor:
        """Return the row of the head, or -1, for each label of each sample under this reading."""
        pieces = []
        for labels in self.shards:
            rows = [-1 if label is None else reading.get(label, -1) for label in labels.distinct]
            pieces.append(np.array(rows, np.int64)[labels.codes])
        return torch.from_numpy(np.concatenate(pieces))

    @cached_property
    def owners(self) -> Tensor:
        """The sample that each entry of `encode` belongs to."""
        starts = itertools.accumulate(map(len, self.shards), initial=0)
        pieces = [each.rows_of_codes + at for each, at in zip(self.shards, starts, strict=False)]
        return torch.from_numpy(np.concatenate(pieces))

    def samples(self, reading: Reading) -> Samples:
        """Return a single-label sample for each label that has a row under this reading."""
        assert self.features is not None
        labels = self.encode(reading)
        is_kept = labels >= 0
        if is_kept.all() and not self.is_multilabel:
            return Samples(self.features, labels)
        return Samples(replace(self.features, selection=self.owners[is_kept]), labels[is_kept])

    def label_sets(self, reading: Reading, n_labels: int) -> LabelSets:
        """Return each sample's set of the labels that have a row under this reading."""
        labels, n_samples = self.encode(reading), sum(map(len, self.shards))
        is_kept = labels >= 0
        return LabelSets.from_pairs(self.owners[is_kept], labels[is_kept], n_samples, n_labels)

    def matched_samples(self) -> Samples:
        """Return the samples as a bundle holds them. A multilabel split keeps all its rows."""
        if self.is_multilabel and self.features is not None:
            return Samples.multilabel(self.features, self.label_sets(self.rows, len(self.classes)))
        return self.samples(self.rows)


@dataclass(frozen=True)
class _Alternative:
    """Another reading of a split's labels.

    `explains_more` is True if it gives every label a row and the plain reading does not.
    """

    rows: Reading
    cause: str
    explains_more: bool


def find_mismatch(
    split: SplitLabels,
    head: Head | None,
    training_labels: Sequence[Label],
    *,
    is_assumed: bool,
    adds_classes: bool,
) -> str | None:
    """Return the cause if the split's labels do not stand for the classes that they seem to.

    `is_assumed` says that nobody listed the classes, in which case more readings are tried.
    `adds_classes` says that the user expects labels that the head lacks.
    """
    may_be_all_new = bool(split.mapped) or (adds_classes and not split.is_training)
    if not split.rows and not may_be_all_new:
        are_words = isinstance(label_from_text(str(split.unknown[0])), str)
        if are_words and isinstance(split.classes.labels[0], int):
            return "The labels are text, and the head's classes are numbers."
        fix = " To add classes, give rows of its present classes too." * adds_classes
        return f"No label is one of the head's classes.{fix}"
    if cause := _find_misspelling(split):
        return cause
    if head is None and is_assumed:
        return _compare_with_training(split, training_labels)
    if head is not None:
        ranked = _ranked_readings(split, head) if is_assumed else ()
        for other in (*_shifted_readings(split, is_assumed), *ranked):
            if _fits_better(split, head, other):
                return other.cause
    # The held-out data of a long tail can have many classes that training never met.
    share = split.share(split.unknown)
    if not adds_classes and share > (0.5 if split.is_training else 0.9):
        return (
            f"The head has no class for {share:.0%} of the rows, so it is for other data. If these "
            f"are new classes, set {ADD_CLASSES}."
        )
    return None


def _find_misspelling(split: SplitLabels) -> str | None:
    """Describe an unknown label that differs from a class only in case or underscores."""

    def letters(label: Label) -> str:
        return as_it_looks(str(label).replace("_", " ")).casefold()

    words, classes = [label for label in split.unknown if isinstance(label, str)], split.classes
    known = {letters(name): name for name in (*classes.names, *classes.labels)} if words else {}
    for label in words:
        if letters(label) in known:
            return (
                f"{label!r} could be the class {known[letters(label)]!r}, but is spelt differently."
            )
    return None


def _compare_with_training(split: SplitLabels, training_labels: Sequence[Label]) -> str | None:
    """Describe labels that are numbered differently from the training labels, without a head."""
    trained = {split.classes.row_of(label) for label in training_labels}
    new = [label for label in split.labels if split.rows.get(label, -1) not in trained]
    if split.share(new) > 0.9:
        return f"{split.share(new):.0%} of the rows have a label that the training data lacks."
    own, training = (set(_as_numbers(each).values()) for each in (split.labels, training_labels))
    for shift in (-1, 1):
        if new and len(own) > 1 and own == {number + shift for number in training}:
            return (
                f"The labels count from {min(own)}, and the training labels from {min(training)}."
            )
    return None


def _unlabelled_values(split: SplitLabels) -> list[Label]:
    return [label for label in split.unlabelled if label is not None]


def _as_numbers(labels: Sequence[Label]) -> dict[Label, int]:
    """Map each label to the number that it spells. The result is empty unless all of them do."""
    plain = {label: label_from_text(str(label)) for label in labels}
    numbers = {label: number for label, number in plain.items() if isinstance(number, int)}
    return numbers if len(numbers) == len(plain) else {}


def _shifted_readings(split: SplitLabels, is_assumed: bool) -> Iterator[_Alternative]:
    """Yield the readings in which the labels count from one more or one less than the head."""
    numbers, first = _as_numbers(split.labels), split.classes.labels[0]
    if not numbers or not isinstance(first, int):
        return
    shifts = []
    if split.unknown or first not in numbers.values():
        shifts.append(1)
    if split.unknown or -1 in _as_numbers(_unlabelled_values(split)).values():
        shifts.append(-1)
    for shift in shifts:
        found = {label: split.classes.row_of(number - shift) for label, number in numbers.items()}
        rows = {label: row for label, row in found.items() if row is not None}
        cause = (
            f"The labels seem to count from {first + shift}, and the head's classes from {first}."
        )
        explains_more = is_assumed and bool(split.unknown) and len(rows) == len(found)
        yield _Alternative(rows, cause, explains_more)


def _ranked_readings(split: SplitLabels, head: Head) -> Iterator[_Alternative]:
    """Yield scikit-learn's reading, which gives the head's rows to the sorted training labels."""
    if not split.is_training:
        return
    for labels in (split.labels, [*split.labels, *_unlabelled_values(split)]):
        numbers = _as_numbers(labels)
        if len(numbers) == head.classes > len(split.rows):
            order = sorted(numbers, key=numbers.__getitem__)
            cause = (
                f"The head seems to have a row for each of the training labels ({listed(order)}), "
                "which are not row numbers."
            )
            yield _Alternative({label: row for row, label in enumerate(order)}, cause, True)
            return


def _fits_better(split: SplitLabels, head: Head, other: _Alternative) -> bool:
    """Compare the head's accuracy under both readings, on the labels where they differ."""
    disputed = {label: row for label, row in other.rows.items() if split.rows.get(label) != row}
    if not disputed:
        return False
    other_accuracy = balanced_accuracy(head, split.samples(disputed))
    if all(label in split.unlabelled for label in disputed):
        return other_accuracy > 0.5 or len(split.rows) == 1
    by_luck = 1.5 / len(disputed) + 0.05
    if other_accuracy <= by_luck and not other.explains_more:
        return False
    plain = {label: split.rows[label] for label in disputed if label in split.rows}
    plain_accuracy = balanced_accuracy(head, split.samples(plain))
    if other.explains_more:
        return other_accuracy >= plain_accuracy
    return other_accuracy > 2 * plain_accuracy + by_luck


def find_offset(split: SplitLabels, head: Head) -> LabelOffset | None:
    """Look for an offset in labels that are numbers, which may run past the head's last class."""
    labels, numbers = list(split.classes.labels), _as_numbers(split.labels)
    # Neighbouring labels of a multilabel task often occur together, which would look the same.
    if split.is_multilabel or not numbers or not all(isinstance(k, int) for k in labels):
        return None
    # Labels past the last class count only if they run on from it.
    known = set(numbers.values())
    labels += itertools.takewhile(known.__contains__, itertools.count(int(labels[-1]) + 1))
    indices = {label: row for row, label in enumerate(labels)}
    rows = {label: indices[number] for label, number in numbers.items() if number in indices}
    offset = find_label_offset(head, split.samples(rows)) if rows else None
    return offset and replace(offset, label=int(labels[offset.label]))


def find_foreign_head(split: SplitLabels, head: Head, n_rows_used: int) -> str | None:
    """Return the cause if the head has other classes than the data and is near chance on it.

    `n_rows_used` is the number of the head's rows that any split has samples of.
    """
    is_mostly_unused = split.is_training and 2 * n_rows_used < head.classes
    if not is_mostly_unused and split.share(split.unknown) <= (0 if split.is_training else 0.2):
        return None
    accuracy = accuracy_if_near_chance(head, split.samples(split.rows)) if split.rows else None
    if accuracy is None:
        return None
    return (
        f"The labels name {len(split.labels):,} classes and the head has {head.classes:,}. Where "
        f"they match, its mean class accuracy is {accuracy:.1%}, and chance is "
        f"{1 / head.classes:.1%}, so the head seems to be for other data."
    )
