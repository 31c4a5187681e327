"""Matching users' labels to the rows of a head.

A stray label is left out and counted. A mismatch that runs through the labels is an error, since
the rows that seem to match would then belong to other classes.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from alphanet_pl.bundle.bundle import is_near_chance
from alphanet_pl.bundle.classes import Classes, Label, as_it_looks, label_from_text
from alphanet_pl.bundle.head import Head
from alphanet_pl.bundle.samples import Features, Samples
from alphanet_pl.inputs.labels import (
    LabelledShard,
    Parts,
    could_be_marker,
    is_doubtful,
    label_counts,
    no_training_labels,
    shown_labels,
)
from alphanet_pl.system.errors import InputError, listed

_ROWS_SCORED = 2000
_LONGEST_SLIP = 64
# Neighbouring classes are often confused, but not three in a row and all in one direction.
_CLASSES_THAT_SHOW_A_SLIP = 2.5


def agreement(head: Head, samples: Samples) -> float:
    """The head's mean class accuracy."""
    if not len(samples):
        return 0.0
    labels, offsets = _offsets(head, samples)
    return float(_rates(labels, offsets == 0).mean())


def slip(head: Head, samples: Samples) -> tuple[int, int] | None:
    """A label and an offset, if the head predicts label + offset for a run of classes from there.

    That is what a class does that only the head, or only the numbering of the labels, has.
    """
    labels, offsets = _offsets(head, samples)
    spare = head.classes - int(samples.labels.max()) - 1
    cost = 2 * _rates(labels, offsets == 0) + 0.1
    for size in range(1, min(abs(spare), _LONGEST_SLIP) + 1):
        offset = size if spare > 0 else -size
        totals = torch.nn.functional.pad(
            (_rates(labels, offsets == offset) - cost).cumsum(0), (1, 0)
        )
        lowest, starts = totals.cummin(0)
        gain, end = (totals - lowest).max(0)
        if gain > _CLASSES_THAT_SHOW_A_SLIP:
            return int(labels.unique()[starts[end]]), offset
    return None


def _offsets(head: Head, samples: Samples) -> tuple[Tensor, Tensor]:
    ranks, _ = samples.stratified_ranks()
    rows = ranks.argsort(stable=True)[: max(_ROWS_SCORED, head.classes)]
    scored = samples.subset(rows.sort().values)
    return scored.labels, head.predictions(scored.features) - scored.labels


def _rates(labels: Tensor, hits: Tensor) -> Tensor:
    """For each class that has samples."""
    sizes = labels.bincount()
    return (labels.bincount(hits.double()) / sizes)[sizes > 0]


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


PART_NAMES = {"train": "training", "val": "validation", "test": "test"}


@dataclass(frozen=True)
class Target:
    """The head that data must fit, or None if one is to be fitted, with its classes.

    Classes are assumed where nobody stated them: they are then row numbers, or the labels seen.
    Our own format `takes_rows` of the head in place of labels.
    """

    head: Head | None
    classes: Classes
    source: str
    classes_option: str
    is_assumed: bool = False
    takes_rows: bool = False
    feature_names: Sequence[str] | None = None
    guess: str = ""


@dataclass(frozen=True)
class _Part:
    name: str
    shards: Sequence[LabelledShard]
    coding: Classes

    @cached_property
    def counts(self) -> Counter[Label | None]:
        return label_counts(self.shards)

    @cached_property
    def rows(self) -> Mapping[Label, int]:
        found = {label: self.coding.row_of(label) for label in self.counts if label is not None}
        return {label: row for label, row in found.items() if row is not None}

    @cached_property
    def markers(self) -> list[Label | None]:
        return [label for label in self.counts if label not in self.rows and could_be_marker(label)]

    @cached_property
    def lacking(self) -> list[Label]:
        known = {*self.rows, *self.markers}
        return [label for label in self.counts if label is not None and label not in known]

    @cached_property
    def features(self) -> Features:
        return Features([each.shard for each in self.shards])

    def coded(self, rows: Mapping[Label, int]) -> Tensor:
        """Each sample's row of the head, or -1."""
        pieces = []
        for each in self.shards:
            known = [-1 if label is None else rows.get(label, -1) for label in each.labels.distinct]
            pieces.append(np.array(known, np.int64)[each.labels.codes])
        return torch.from_numpy(np.concatenate(pieces))

    def samples(self) -> Samples:
        whole = Samples(self.features, self.coded(self.rows))
        is_whole = not self.markers and not self.lacking
        return whole if is_whole else whole.subset((whole.labels >= 0).nonzero()[:, 0])

    def notes(self) -> Iterator[str]:
        name, total = PART_NAMES[self.name], self.counts.total()
        if not self.rows:
            yield (
                f"The {name} data is unlabelled (every label is {shown_labels(self.markers)}), "
                "and was left out."
            )
            return
        reasons = (
            (self.markers, "as unlabelled"),
            (self.lacking, "because the head has no class for their label"),
        )
        for labels, reason in reasons:
            if labels:
                count = sum(self.counts[label] for label in labels)
                yield (
                    f"Left out {count:,} of {total:,} {name} rows {reason} "
                    f"({shown_labels(labels)})."
                )


def match_labels(parts: Parts, target: Target) -> tuple[dict[str, Samples], Classes, list[str]]:
    """The labelled samples of each part that has any, the classes, and notes on what was done."""
    classes, notes = _with_signs(parts, target)
    coding = Classes.of(range(len(classes)), "") if target.takes_rows else classes
    found = {name: _Part(name, shards, coding) for name, shards in parts.items()}
    train = found["train"]
    if not train.rows and not train.lacking:
        raise no_training_labels(parts, train.markers)
    used = {row for part in found.values() for row in part.rows.values()}
    for part in found.values():
        if part.rows or part.lacking:
            _require_match(part, train, len(used), replace(target, classes=coding))
        notes += part.notes()
    if target.guess and (train.lacking or len(used) < len(classes)):
        notes.append(target.guess)
    if target.head is None and target.is_assumed:
        notes += _doubts(found, target)
    return {name: part.samples() for name, part in found.items() if part.rows}, classes, notes


def _with_signs(parts: Parts, target: Target) -> tuple[Classes, list[str]]:
    """The labels −1 and +1 stand for the two rows of a binary head."""
    classes = target.classes
    if not target.is_assumed or list(classes.labels) != [0, 1]:
        return classes, []
    labels = {label_from_text(str(label)) for s in parts.values() for label in label_counts(s)}
    if {label for label in labels if label == -1 or not could_be_marker(label)} != {-1, 1}:
        return classes, []
    names = ["-1", "1"] if list(classes.names) == ["0", "1"] else classes.names
    return Classes([-1, 1], names), ["The labels -1 and 1 were taken as the head's rows 0 and 1."]


def _require_match(part: _Part, train: _Part, rows_in_use: int, target: Target) -> None:
    labels = [*part.rows, *part.lacking]
    evidence = Evidence(
        is_training=part is train,
        counts={label: part.counts[label] for label in labels},
        rows=part.rows,
        markers=[label for label in part.markers if label is not None],
        training_labels=[*train.rows, *train.lacking],
        rows_in_use=rows_in_use,
        features=part.features,
        coded=part.coded,
    )
    cause = mismatch(evidence, target.head, target.classes, is_assumed=target.is_assumed)
    if cause is None:
        return
    where = f"{part.shards[0].labels.source}:"
    if part.lacking:
        label = part.lacking[0]
        own = next(each.labels for each in part.shards if label in each.labels.counts)
        where = (
            f"{own.source}: the label {shown_labels([label])} in row {own.first_row(label)} is "
            f"out of range: {target.classes.extent}."
        )
    raise InputError(
        f"{where} {cause} Correct the labels or the head, or list the label of each row of the "
        f"head, in order, with {target.classes_option}."
    )


def _doubts(parts: Mapping[str, _Part], target: Target) -> Iterator[str]:
    """Where the classes came from the labels alone, say which labels could be read otherwise."""
    mend = f"list the classes with {target.classes_option}"
    labels = target.classes.labels
    kept = [label for label in labels if is_doubtful(label)]
    if len(labels) > 2 and kept:
        yield f"{shown_labels(kept)} was taken as a class. If it means unlabelled, {mend}."
    dropped = {m: None for part in parts.values() for m in part.markers if m not in (None, "")}
    if dropped:
        yield f"If {shown_labels(dropped)} is a real class, {mend}."
