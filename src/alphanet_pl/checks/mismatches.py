"""The earlier form of `find_swapped_classes`, until the adapter for scores has stopped using it."""

from typing import Any

from alphanet_pl.adapters.labels.mismatches import SplitLabels
from alphanet_pl.checks.head_fit import find_swapped_classes
from alphanet_pl.core.samples import Features


def PartLabels(name: str, shards: Any, classes: Any) -> SplitLabels:
    """Build a split's labels."""
    return SplitLabels(name, [shards[0].labels], classes, Features([shards[0].shard]))


def find_other_order(part: SplitLabels, head: Any) -> str | None:
    """Describe two swapped classes."""
    return find_swapped_classes(head, part.samples(part.rows), part.classes.names)
