"""Matching users' labels to the rows of a head.

A stray label is left out and counted. A mismatch that runs through the labels is an error, since
the rows that seem to match would then belong to other classes.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from alphanet_pl.bundle.classes import Classes, Label, label_from_text
from alphanet_pl.bundle.head import Head
from alphanet_pl.bundle.labels import LabelledShard, Parts, label_counts
from alphanet_pl.bundle.markers import (
    could_be_marker,
    is_doubtful,
    no_training_labels,
    shown_labels,
)
from alphanet_pl.bundle.samples import Features, Samples
from alphanet_pl.files.mismatches import Evidence, mismatch
from alphanet_pl.system.errors import InputError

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
