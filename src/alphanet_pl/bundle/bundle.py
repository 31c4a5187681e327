"""Features, labels and a head that are known to fit together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from jaxtyping import Int
from torch import Tensor

from alphanet_pl.bundle.classes import Classes
from alphanet_pl.bundle.head import Head
from alphanet_pl.bundle.samples import Features, Samples, Shard
from alphanet_pl.bundle.splits import Splits
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.digest import digest_of
from alphanet_pl.system.errors import InputError, listed

PARTS = ("train", "val", "test")


@dataclass(frozen=True, eq=False)
class Bundle:
    train: Samples
    val: Samples | None
    test: Samples | None
    head: Head
    classes: Classes
    splits: Splits
    notes: Sequence[str] = ()
    feature_names: Sequence[str] | None = None

    @property
    def parts(self) -> dict[str, Samples]:
        parts = zip(PARTS, (self.train, self.val, self.test), strict=True)
        return {name: samples for name, samples in parts if samples is not None}

    @cached_property
    def counts(self) -> Int[Tensor, " classes"]:
        return self.train.labels.bincount(minlength=self.head.classes)

    @cached_property
    def fingerprint(self) -> str:
        """A hash of all that a result depends on. Class names and file formats play no part."""
        digests = [(name, samples.digest) for name, samples in self.parts.items()]
        return digest_of(digests, self.head.digest, list(self.splits.groups))

    def require_few_and_base(self) -> None:
        fewest, most = int(self.counts.min()), int(self.counts.max())
        if len(self.splits.few) and len(self.splits.base):
            return
        problem = "every class is rare" if len(self.splits.few) else "there are no rare classes"
        raise InputError(
            f"{self.train.features.source}: {problem}; classes have {fewest} to {most} training "
            f"samples. Set data.few_below between those, or list the rare classes."
        )

    def with_val_from_test(self, share: float) -> "Bundle":
        """Move that share of each class's test samples to validation: the same ones every time."""
        if self.val is not None or self.test is None:
            state = "has validation data already" if self.val is not None else "has no test data"
            raise InputError(
                f"data.val_from_test={share} does not apply: {self.train.features.source} {state}. "
                "Leave the setting out."
            )
        ranks, sizes = self.test.stratified_ranks()
        moved = ranks < (sizes * share).round().clamp(min=1).minimum(sizes - 1)
        if not moved.any():
            raise InputError(
                f"data.val_from_test={share} needs two test samples a class, and "
                f"{self.test.features.source} has one. Provide validation data instead."
            )
        val, test = (self.test.subset(rows.nonzero()[:, 0]) for rows in (moved, ~moved))
        return replace(self, val=val, test=test)


def check_one_label_a_row(shard: Shard, labels: Array, labels_source: str) -> None:
    if len(labels) != len(shard.array):
        raise InputError(
            f"{labels_source} has {len(labels):,} labels for the {len(shard.array):,} rows of "
            f"{shard.source}. Give one label a row."
        )


def check_width(features: Features, head: Head | Features, head_source: str) -> None:
    """Where there is no head yet, the training features stand in for it."""
    if features.width != head.width:
        mend = (
            "The weight looks transposed: save it as classes × width."
            if isinstance(head, Head) and features.width == head.classes
            else "Use features and a head from one model."
        )
        raise InputError(
            f"{features.source} has features of width {features.width}, but {head_source} "
            f"has width {head.width}. {mend}"
        )


def training_counts(
    labels: Int[Tensor, " samples"], classes: Classes, source: str
) -> Int[Tensor, " classes"]:
    counts = labels.bincount(minlength=len(classes))
    if not counts.all():
        absent = listed(repr(classes.labels[row]) for row in (counts == 0).nonzero()[:, 0].tolist())
        raise InputError(
            f"{source} has no training samples of class {absent}. "
            "Add at least one for every class of the head, or remove those rows from the head."
        )
    return counts
