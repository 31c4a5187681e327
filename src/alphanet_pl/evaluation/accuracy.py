"""Accuracy, F1 and precision, by class and by class group."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from alphanet_pl.core.class_groups import REPORTED_GROUPS, ClassGroups
from alphanet_pl.core.samples import Samples
from alphanet_pl.evaluation.intervals import compute_objective
from alphanet_pl.evaluation.objectives import Objective

ByGroup = dict[str, float | None]
CLASS_MEANS = {"balanced_accuracy": "recall", "f1_macro": "f1", "precision_macro": "precision"}
METRIC_KEYS = ("top1", "top5", *CLASS_MEANS)


@dataclass(frozen=True, eq=False)
class ClassCounts:
    """Each class's number of correct predictions, of samples and of predictions."""

    right: Int[Tensor, " classes"]
    seen: Int[Tensor, " classes"]
    predicted: Int[Tensor, " classes"]

    @classmethod
    def from_predictions(
        cls, predictions: Int[Tensor, " n"], labels: Int[Tensor, " n"], classes: int
    ) -> "ClassCounts":
        """Count the predictions of these labels."""
        counted = labels[predictions == labels], labels, predictions
        return cls(*(each.bincount(minlength=classes) for each in counted))

    def by_class(self) -> dict[str, Float[Tensor, " classes"]]:
        """Compute each class's recall, F1 and precision in percent, or NaN if it has no samples."""
        right, seen, predicted = (c.double() for c in (self.right, self.seen, self.predicted))
        seen = seen.where(seen > 0, torch.nan)
        return {
            "recall": 100 * right / seen,
            "f1": 200 * right / (seen + predicted),
            "precision": 100 * right / predicted.clamp(min=1).where(seen > 0, torch.nan),
        }

    def measures(self, splits: ClassGroups) -> dict[str, ByGroup]:
        """Compute each metric by class group. Means are over the classes that have samples."""
        right, seen, by_class = self.right.numpy(), self.seen.numpy(), self.by_class()
        found: dict[str, ByGroup] = {
            name: dict.fromkeys(REPORTED_GROUPS) for name in ("top1", *CLASS_MEANS)
        }
        for group in REPORTED_GROUPS:
            present = np.flatnonzero(splits.masks[group].numpy() & (seen > 0))
            if len(present):
                found["top1"][group] = 100 * int(right[present].sum()) / int(seen[present].sum())
                rows = torch.from_numpy(present)
                for name, of_class in CLASS_MEANS.items():
                    found[name][group] = float(by_class[of_class].index_select(0, rows).mean())
        return found


def count_support(
    samples: Samples, splits: ClassGroups, unknown: Samples | None = None
) -> dict[str, Any]:
    """Count the samples and the classes that each class group's metrics are computed from.

    `unknown` has further samples whose classes the head lacks. They count only overall.
    """
    seen, masks = samples.class_counts(len(splits.groups)), splits.masks
    n_samples = {group: int(samples.has_any(masks[group]).sum()) for group in REPORTED_GROUPS}
    n_classes = {group: int((seen[masks[group]] > 0).sum()) for group in REPORTED_GROUPS}
    n_samples["overall"], sizes = len(samples), seen[seen > 0].tolist()
    if unknown:
        sizes += unknown.labels.unique(return_counts=True)[1].tolist()
        n_samples["overall"] += len(unknown)
        n_classes["overall"] = len(sizes)
    support = {"samples": n_samples, "classes": n_classes, "is_balanced": len({*sizes}) == 1}
    return support | ({"unknown": len(unknown)} if unknown else {})


def objective_value(
    predictions: Int[Tensor, " n"], labels: Int[Tensor, " n"], objective: Objective
) -> float:
    """Compute the objective in percent, rounded so that the order of sums cannot break a tie."""
    return round(compute_objective(predictions.numpy(), labels.numpy(), objective), 9)
