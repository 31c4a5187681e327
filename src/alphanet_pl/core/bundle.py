"""Features, labels and a head that have been checked against each other."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from jaxtyping import Bool, Int
from torch import Tensor

from alphanet_pl.core.class_changes import ClassChanges
from alphanet_pl.core.class_groups import ClassGroups
from alphanet_pl.core.classes import Classes
from alphanet_pl.core.head import Head
from alphanet_pl.core.label_sets import LabelSets
from alphanet_pl.core.samples import Features, Samples
from alphanet_pl.core.storage import HeadStorage
from alphanet_pl.core.task import Task
from alphanet_pl.system.cache import digest_of
from alphanet_pl.system.errors import InputError, Option

SPLITS = ("train", "val", "test")
SPLIT_NAMES = {"train": "training", "val": "validation", "test": "test"}


@dataclass(frozen=True, eq=False)
class Bundle:
    """Training, validation and test samples, with the head that they are for.

    Attributes:
        train: the training samples. It has no rows if the user gave none.
        splits: each class's group: few, medium or many.
        descriptions: the features of each described class's text. They belong to no split.
        true_counts: the number of training samples of each class, if `train` lacks some of them.
        stated_groups: the group ids that the user gave, by split, numbered alike in all splits.
        test_in_training: marks the test rows that are also training rows. They are never moved
            to the validation split.
        storage: the precision of the user's layer, and whether it has a bias.
        is_per_position: the samples are tokens or pixels, grouped by their sentence or image.
        head_saw_val: the head has evidently been fitted on the validation samples.
        changes: how `classes` differ from those of the user's present head, if they do.
        unknown_test: the test samples whose label the head lacks, which count as errors. Their
            labels are numbered from the number of classes upward.
        unknown_labels: for a multilabel problem, each test sample's labels that the head lacks,
            numbered from 0. They count as misses.
        counts_are_estimated: `true_counts` were estimated from the head's own prior.
        few_is_stated: the user named the rare classes with `few=`.
    """

    train: Samples
    val: Samples | None
    test: Samples | None
    head: Head
    classes: Classes
    splits: ClassGroups
    notes: Sequence[str] = ()
    feature_names: Sequence[str] | None = None
    descriptions: Samples | None = None
    true_counts: Int[Tensor, " classes"] | None = None
    stated_groups: Mapping[str, Int[Tensor, " _"]] | None = None
    test_in_training: Bool[Tensor, " test"] | None = None
    storage: HeadStorage = field(default_factory=HeadStorage)
    is_per_position: bool = False
    head_saw_val: bool = False
    changes: ClassChanges | None = None
    unknown_test: Samples | None = None
    unknown_labels: LabelSets | None = None
    counts_are_estimated: bool = False
    few_is_stated: bool = False

    @property
    def parts(self) -> dict[str, Samples]:
        """The samples of each split that exists, by name."""
        parts = zip(SPLITS, (self.train, self.val, self.test), strict=True)
        return {name: samples for name, samples in parts if samples is not None}

    @property
    def task(self) -> Task:
        """The kind of classification problem."""
        return (self.train or self.val or self.train).task

    @cached_property
    def counts(self) -> Int[Tensor, " classes"]:
        """Each class's number of training samples, whether or not `train` holds them all."""
        if self.true_counts is not None:
            return self.true_counts
        return self.train.class_counts(self.head.classes)

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the data that a result depends on, without class names or file formats."""
        return self.fingerprint_with(self.head.digest)

    def fingerprint_with(self, head_digest: str) -> str:
        """Compute the fingerprint that the bundle would have with another head."""
        digests = [(k, digest_of(v.features.digest, v.labels_key)) for k, v in self.parts.items()]
        # These count only where they exist, so that other bundles keep their fingerprints.
        if self.descriptions is not None:
            digests.append(("descriptions", self.descriptions.digest))
        if self.true_counts is not None:
            digests.append(("counts", digest_of(self.true_counts)))
        if self.changes is not None:
            digests.append(("changes", self.changes.digest))
        if self.unknown_test is not None:
            digests.append(("unknown", digest_of(self.unknown_test.labels)))
        if self.unknown_labels is not None:
            digests.append(("unknown", self.unknown_labels.digest))
        digests += [(f"{k} groups", self.parts[k].digest) for k in self.stated_groups or ()]
        return digest_of(digests, head_digest, list(self.splits.groups))

    def with_notes(self, *notes: str) -> "Bundle":
        """Return the bundle with these notes appended."""
        return replace(self, notes=(*self.notes, *notes))

    def training_notes(self) -> Iterator[str]:
        """Yield notes on the classes that have one training sample or none."""
        if self.counts_are_estimated:
            return
        if (absent := self.counts == 0).any():
            yield (
                f"No training samples for {self.classes.shown(absent)}: kept in the head, and "
                "counted as few."
            )
        if (single := self.counts == 1).any():
            yield f"Only one training sample for {self.classes.shown(single)}."

    def validation_notes(self) -> Iterator[str]:
        """Yield a note on the classes that have no validation samples, if there are any."""
        if self.val is None:
            return
        absent = self.val.class_counts(self.head.classes) == 0
        if absent.any():
            rare = int((absent & self.splits.masks["few"]).sum())
            yield (
                f"No validation samples for {self.classes.shown(absent)}, among them {rare:,} of "
                f"the {len(self.splits.few):,} rare ones. Validation metrics leave them out."
            )

    def with_val_from_test(self, share: float) -> "Bundle":
        """Move a fixed subset of each class's test samples to the validation split."""
        option = Option("data.val_from_test", share)
        if self.val is not None or self.test is None:
            state = "has validation data already" if self.val else "has no labelled test data"
            raise InputError(
                f"{option} does not apply: {self.train.features.source} {state}. "
                "Leave the setting out."
            )
        moved, seen = _share_of_each_class(self.test, share), self.test_in_training
        moved = moved if seen is None else moved & ~seen
        if not moved.any():
            raise InputError(
                f"{option} needs a class with two independent test samples that training lacks, "
                f"and {self.test.features.source} has none. Provide validation data instead."
            )
        val, test = (self.test.subset(rows.nonzero()[:, 0]) for rows in (moved, ~moved))
        stated = dict(self.stated_groups or {})
        if (ids := stated.pop("test", None)) is not None:
            stated |= {"val": ids[moved], "test": ids[~moved]}
        divided = replace(
            self, val=val, test=test, stated_groups=stated or None, test_in_training=None
        )
        if self.unknown_labels is not None:
            still_test = self.unknown_labels.subset((~moved).nonzero()[:, 0])
            divided = replace(divided, unknown_labels=still_test)
        if unknown := self.unknown_test:
            # These lose the same share, so that their part of the test data stays the same.
            kept = (~_share_of_each_class(unknown, share)).nonzero()[:, 0]
            divided = replace(divided, unknown_test=unknown.subset(kept))
        return divided.with_notes(*divided.validation_notes())


def _share_of_each_class(samples: Samples, share: float) -> Bool[Tensor, " samples"]:
    """Mark a fixed share of each class: at least one sample, but never the last one."""
    ranks, sizes = samples.stratified_ranks()
    return ranks < (sizes * share).round().clamp(min=1).minimum(sizes - 1)


def check_width(features: Features, head: Head | Features, head_source: str) -> None:
    """Require as many features as the head has, or as the training features have."""
    if features.width != head.width:
        fix = (
            "The weight looks transposed: save it as classes × width."
            if isinstance(head, Head) and features.width == head.classes
            else "Use features and a head from one model."
        )
        raise InputError(
            f"{features.source} has features of width {features.width}, but {head_source} "
            f"has width {head.width}. {fix}",
            features.source,
            head_source,
        )
