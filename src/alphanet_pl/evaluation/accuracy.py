"""Accuracy by class and by split."""

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torchmetrics import Metric

from alphanet_pl.bundle.splits import SPLITS, Splits

BySplit = dict[str, float | None]


class ClassAccuracy(Metric):
    """Counts by class. The library's own accuracy would build a classes × classes matrix."""

    right: Tensor
    seen: Tensor
    higher_is_better = True
    full_state_update = False

    def __init__(self, classes: int) -> None:
        super().__init__()
        self.add_state("right", torch.zeros(classes, dtype=torch.long), dist_reduce_fx="sum")
        self.add_state("seen", torch.zeros(classes, dtype=torch.long), dist_reduce_fx="sum")

    def update(self, is_right: Bool[Tensor, " n"], labels: Int[Tensor, " n"]) -> None:
        self.right.index_add_(0, labels, is_right.long())
        self.seen.index_add_(0, labels, torch.ones_like(labels))

    def compute(self) -> Float[Tensor, " classes"]:
        """Percent by class, and NaN for a class without samples."""
        return 100 * self.right.cpu().double() / self.seen.cpu()

    def by_split(self, splits: Splits) -> BySplit:
        """Percent of each split's samples, and None for a split without any."""
        right, seen = self.right.cpu(), self.seen.cpu()
        counts = {
            s: (int(right[splits.masks[s]].sum()), int(seen[splits.masks[s]].sum())) for s in SPLITS
        }
        return {
            split: 100 * hits / total if total else None for split, (hits, total) in counts.items()
        }


def class_accuracy(
    is_right: Bool[Tensor, " n"], labels: Int[Tensor, " n"], classes: int
) -> ClassAccuracy:
    metric = ClassAccuracy(classes)
    metric.update(is_right, labels)
    return metric


def balanced_accuracy(predictions: Int[Tensor, " n"], labels: Int[Tensor, " n"]) -> float:
    """The mean over classes, so that long-tailed validation data does not outvote rare classes."""
    accuracies = class_accuracy(predictions == labels, labels, int(labels.max()) + 1).compute()
    return round(float(accuracies.nanmean()), 9)


def near_chance(
    predictions: Int[Tensor, " n"], labels: Int[Tensor, " n"], classes: int, part: str
) -> str | None:
    """A warning if the head does little better than guessing."""
    accuracy, chance = balanced_accuracy(predictions, labels), 100 / classes
    if accuracy >= min(3 * chance + 1, chance + 10):
        return None
    return (
        f"The head's mean class accuracy on {part} data is {accuracy:.1f}%, and chance is "
        f"{chance:.1f}%. That usually means that the head and the features are from different "
        "models, or that the classes are in another order."
    )
