"""The one rule for labels that can be read either by name or as the head's row numbers.

That happens when a data set's `ClassLabel` lists the classes in another order than the head, since
`map` keeps the old list when it renumbers labels; and when classes have names such as "0" or "7".
Names come first, and are checked against the head's scores. Row numbers are used only if the scores
clearly favour them, and the labels are refused if the evidence conflicts or is unclear.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from alphanet_pl.adapters.given import CLASSES
from alphanet_pl.adapters.labels.class_order import ClassOrder
from alphanet_pl.adapters.labels.mismatches import SplitLabels
from alphanet_pl.checks.head_fit import count_votes
from alphanet_pl.core.bundle import SPLIT_NAMES
from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Features, Samples
from alphanet_pl.system.errors import InputError, Note


@dataclass(frozen=True)
class _Votes:
    """How many samples the head scores higher under each reading, where the two differ."""

    for_names: int
    for_numbers: int

    @classmethod
    def add_up(cls, votes: Iterable["_Votes"]) -> "_Votes":
        """Pool the votes of several splits."""
        votes = list(votes)
        return cls(sum(each.for_names for each in votes), sum(each.for_numbers for each in votes))

    @property
    def total(self) -> int:
        """The number of samples that voted."""
        return self.for_names + self.for_numbers

    @property
    def favour_names(self) -> bool:
        """Whether names lead by two standard errors, and by a tenth of the votes."""
        return self.for_names - self.for_numbers >= max(2 * self.total**0.5, 0.1 * self.total, 1)

    @property
    def favour_numbers(self) -> bool:
        """Whether numbers lead by three standard errors, and by two votes to one."""
        return self.for_numbers - self.for_names >= max(3 * self.total**0.5, self.total / 3, 1)

    def __str__(self) -> str:
        return f"{self.for_names:,} rows fit the names and {self.for_numbers:,} the numbers"


def choose_reading(order: ClassOrder, head: Head, features: Mapping[str, Features]) -> ClassOrder:
    """Return `order`, which reads labels by name, or its alternative, which reads row numbers."""
    other = order.by_number
    if other is None:
        return order
    if not features:
        return other.order if other.is_usual and other.is_plausible else order
    found = {split: _vote(split, order, other.order, head, features[split]) for split in features}
    votes = {split: each for split, each in found.items() if each is not None}
    if not votes:
        return order
    # Test labels decide only if no others are in doubt, so that they never change the result.
    pooled = _Votes.add_up([v for split, v in votes.items() if split != "test"] or votes.values())
    some_names = any(each.favour_names for each in votes.values())
    some_numbers = any(each.favour_numbers for each in (pooled, *votes.values()))
    if not some_numbers and (pooled.favour_names or not other.is_plausible):
        return order
    if pooled.favour_numbers and not some_names and other.is_plausible:
        text = (
            "The labels were read as the head's row numbers, and not by name, because "
            f"the head's scores clearly say so: {pooled}. {other.cause}"
        )
        note = Note(text, "note" if other.is_usual else "warning")
        return replace(other.order, notes=[*other.order.notes, note])
    verdict = "conflicts" if some_numbers else "is not clear"
    evidence = "; ".join(
        f"in the {SPLIT_NAMES[split]} data, {each}" for split, each in votes.items()
    )
    sources = [order.labels[split][0].source for split in votes]
    raise InputError(
        f"{sources[0]}: the labels can be read by name or as the head's row numbers. {other.cause} "
        f"The evidence of the head's scores {verdict}: {evidence}. Label every split in the same "
        f"way, and say which with {CLASSES}: list the names in the head's order, or the numbers "
        "from 0 if the labels are row numbers.",
        *sources,
        option=CLASSES,
    )


def _vote(
    split: str, names: ClassOrder, numbers: ClassOrder, head: Head, features: Features
) -> _Votes | None:
    """Let a split's samples vote, or return None if the readings agree on all of them."""
    readings = [
        SplitLabels.look_up(split, each.labels[split], each.classes, features)
        for each in (names, numbers)
    ]
    by_name, by_number = (each.encode(each.rows) for each in readings)
    has_both = (by_name >= 0) & (by_number >= 0)
    if (by_name == by_number)[has_both].all():
        return None
    samples = Samples(replace(features, selection=readings[0].owners[has_both]), by_name[has_both])
    return _Votes(*count_votes(head, samples, by_number[has_both]))
