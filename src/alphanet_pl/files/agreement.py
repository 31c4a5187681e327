"""How well a head agrees with labels, judged on a few samples of each class."""

import torch
from torch import Tensor

from alphanet_pl.bundle.head import Head
from alphanet_pl.bundle.samples import Samples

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
