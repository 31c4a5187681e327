"""Features, labels and a head that are known to fit together."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from jaxtyping import Bool, Int
from torch import Tensor

from alphanet_pl.core.class_groups import ClassGroups
from alphanet_pl.core.classes import Classes
from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Features, Samples
from alphanet_pl.core.storage import HeadStorage
from alphanet_pl.system.cache import digest_of
from alphanet_pl.system.errors import InputError, Option


def is_near_chance(accuracy: float, classes: int, whole: float = 1.0) -> bool:
    """Whether an accuracy is little better than guessing. `whole` is 100 for a percentage."""
    chance = whole / classes
    return not accuracy >= min(3 * chance + whole / 100, chance + whole / 10)


SPLITS = ("train", "val", "test")
SPLIT_NAMES = {"train": "training", "val": "validation", "test": "test"}


@dataclass(frozen=True, eq=False)
class Bundle:
    """Training, validation and test samples, with the head that they are for.

    Attributes:
        descriptions: the features of each described class's text. They belong to no part.
        true_counts: the classes' sizes, where `train` holds only some of their samples.
        stated_groups: by part, the groups that the user gave, in one numbering for all parts.
        test_in_training: the test rows that training data has, which cannot serve for validation.
        storage: what the user's layer can hold of a corrected head.
        is_per_position: the samples are tokens or pixels, grouped by their sentence or image.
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

    @property
    def parts(self) -> dict[str, Samples]:
        """The parts that exist, by name."""
        parts = zip(SPLITS, (self.train, self.val, self.test), strict=True)
        return {name: samples for name, samples in parts if samples is not None}

    @cached_property
    def counts(self) -> Int[Tensor, " classes"]:
        """Each class's number of training samples, whether or not `train` holds them all."""
        if self.true_counts is not None:
            return self.true_counts
        return self.train.labels.bincount(minlength=self.head.classes)

    @cached_property
    def fingerprint(self) -> str:
        """A hash of all that a result depends on. Class names and file formats play no part."""
        return self.fingerprint_with(self.head.digest)

    def fingerprint_with(self, head_digest: str) -> str:
        """The fingerprint that the bundle would have with another head."""
        digests = [(k, digest_of(v.features.digest, v.labels)) for k, v in self.parts.items()]
        # These count only where they exist, so that other bundles keep their fingerprints.
        if self.descriptions is not None:
            digests.append(("descriptions", self.descriptions.digest))
        if self.true_counts is not None:
            digests.append(("counts", digest_of(self.true_counts)))
        digests += [(f"{k} groups", self.parts[k].digest) for k in self.stated_groups or ()]
        return digest_of(digests, head_digest, list(self.splits.groups))

    def with_notes(self, *notes: str) -> "Bundle":
        """The bundle with these notes after its own."""
        return replace(self, notes=(*self.notes, *notes))

    def training_notes(self) -> Iterator[str]:
        """Notes on the classes with one training sample or none."""
        if (absent := self.counts == 0).any():
            yield (
                f"No training samples for {self.classes.shown(absent)}: kept in the head, and "
                "counted as few."
            )
        if (single := self.counts == 1).any():
            yield f"Only one training sample for {self.classes.shown(single)}."

    def validation_notes(self) -> Iterator[str]:
        """A note on the classes without validation samples."""
        if self.val is None:
            return
        absent = self.val.labels.bincount(minlength=self.head.classes) == 0
        if absent.any():
            rare = int((absent & self.splits.masks["few"]).sum())
            yield (
                f"No validation samples for {self.classes.shown(absent)}, among them {rare:,} of "
                f"the {len(self.splits.few):,} rare ones. Validation figures leave them out."
            )

    def with_val_from_test(self, share: float) -> "Bundle":
        """Move that share of each class's test samples to validation: the same ones every time."""
        option = Option("data.val_from_test", share)
        if self.val is not None or self.test is None:
            state = "has validation data already" if self.val else "has no labelled test data"
            raise InputError(
                f"{option} does not apply: {self.train.features.source} {state}. "
                "Leave the setting out."
            )
        ranks, sizes = self.test.stratified_ranks()
        moved = ranks < (sizes * share).round().clamp(min=1).minimum(sizes - 1)
        seen = self.test_in_training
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
        return divided.with_notes(*divided.validation_notes())


def check_width(features: Features, head: Head | Features, head_source: str) -> None:
    """Require features as wide as the head or, with no head yet, as the training features."""
    if features.width != head.width:
        mend = (
            "The weight looks transposed: save it as classes × width."
            if isinstance(head, Head) and features.width == head.classes
            else "Use features and a head from one model."
        )
        raise InputError(
            f"{features.source} has features of width {features.width}, but {head_source} "
            f"has width {head.width}. {mend}",
            features.source,
            head_source,
        )
