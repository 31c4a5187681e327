"""Accuracy by class and by split."""

from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torchmetrics import Metric

from alphanet_pl.bundle.chance import is_near_chance
from alphanet_pl.bundle.splits import SPLITS, Splits
from alphanet_pl.evaluation.objectives import Objective
from alphanet_pl.evaluation.paired import Estimate

BySplit = dict[str, float | None]
CLASS_MEANS = {"balanced_accuracy": "recall", "f1_macro": "f1", "precision_macro": "precision"}
MEASURES = ("top1", "top5", *CLASS_MEANS)


class ClassCounts(Metric):
    """Hits, samples and predictions by class, from which every measure follows.

    The library's own metrics would build a classes × classes matrix, and score absent classes 0.
    """

    right: Tensor
    seen: Tensor
    predicted: Tensor
    higher_is_better = True
    full_state_update = False

    def __init__(self, classes: int) -> None:
        super().__init__()
        # Apple GPUs cannot index_add_ 64-bit integers.
        for name in ("right", "seen", "predicted"):
            self.add_state(name, torch.zeros(classes, dtype=torch.int32), dist_reduce_fx="sum")

    def update(self, predictions: Int[Tensor, " n"], labels: Int[Tensor, " n"]) -> None:
        ones = torch.ones_like(labels, dtype=torch.int32)
        self.right.index_add_(0, labels, (predictions == labels).int())
        self.seen.index_add_(0, labels, ones)
        self.predicted.index_add_(0, predictions, ones)

    def compute(self) -> dict[str, Float[Tensor, " classes"]]:
        """Percent by class, and NaN for a class without samples."""
        right, seen, predicted = (c.cpu().double() for c in (self.right, self.seen, self.predicted))
        seen = seen.where(seen > 0, torch.nan)
        return {
            "recall": 100 * right / seen,
            "f1": 200 * right / (seen + predicted),
            "precision": 100 * right / predicted.clamp(min=1).where(seen > 0, torch.nan),
        }

    def measures(self, splits: Splits) -> dict[str, BySplit]:
        """Top-1 over a split's samples, the others over those of its classes that have any."""
        right, seen, by_class = self.right.cpu(), self.seen.cpu(), self.compute()
        found: dict[str, BySplit] = {name: dict.fromkeys(SPLITS) for name in ("top1", *CLASS_MEANS)}
        for split in SPLITS:
            present = splits.masks[split] & (seen > 0)
            if present.any():
                found["top1"][split] = 100 * int(right[present].sum()) / int(seen[present].sum())
                for name, of_class in CLASS_MEANS.items():
                    found[name][split] = float(by_class[of_class][present].mean())
        return found


def class_counts(
    predictions: Int[Tensor, " n"], labels: Int[Tensor, " n"], classes: int
) -> ClassCounts:
    counts = ClassCounts(classes)
    counts.update(predictions, labels)
    return counts


def support(labels: Int[Tensor, " n"], splits: Splits) -> dict[str, Any]:
    """How many samples and classes each split's figures rest on."""
    seen = labels.bincount(minlength=len(splits.groups))
    return {
        "samples": {split: int(seen[splits.masks[split]].sum()) for split in SPLITS},
        "classes": {split: int((seen[splits.masks[split]] > 0).sum()) for split in SPLITS},
        "is_balanced": len(seen[seen > 0].unique()) == 1,
    }


def objective_value(
    predictions: Int[Tensor, " n"], labels: Int[Tensor, " n"], objective: Objective
) -> float:
    """Rounded, so that candidates that differ by summation order alone tie."""
    return round(Estimate.of(predictions.numpy(), labels.numpy(), objective).value, 9)


def near_chance(
    predictions: Int[Tensor, " n"], labels: Int[Tensor, " n"], classes: int, part: str
) -> str | None:
    """A warning if the head does little better than guessing."""
    accuracy, chance = objective_value(predictions, labels, "balanced_accuracy"), 100 / classes
    if not is_near_chance(accuracy, classes, whole=100):
        return None
    return (
        f"The head's mean class accuracy on {part} data is {accuracy:.1f}%, and chance is "
        f"{chance:.1f}%. That usually means that the head and the features are from different "
        "models, or that the classes are in another order."
    )
