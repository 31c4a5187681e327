"""How far apart two classifiers are on the same samples, with a 95% interval.

The interval is the delta method's, with classes taken as fixed. A bootstrap of the samples would
drop classes of one sample, or else take them as measured exactly.
"""

from dataclasses import dataclass

import numpy as np

from alphanet_pl.evaluation.objectives import Objective
from alphanet_pl.system.buffers import Array


@dataclass(frozen=True, eq=False)
class Estimate:
    """`errors` has each sample's first-order part in the error. They serve differences."""

    value: float
    errors: Array

    @classmethod
    def of(cls, predictions: Array, labels: Array, objective: Objective) -> "Estimate":
        is_right = predictions == labels
        if objective == "accuracy":
            return cls(
                100 * float(is_right.mean()), 100 * (is_right - is_right.mean()) / len(labels)
            )
        classes = int(max(labels.max(), predictions.max())) + 1
        seen, right, said = (
            np.bincount(each, minlength=classes) for each in (labels, labels[is_right], predictions)
        )
        whole = np.maximum(seen if objective == "balanced_accuracy" else (seen + said) / 2, 0.5)
        by_class, parts = right / whole, is_right / whole[labels]
        if objective == "f1_macro":
            parts = parts - (by_class / (2 * whole))[predictions]
        present = int((seen > 0).sum())
        errors = _about_their_class(parts, labels, seen[labels])
        return cls(100 * float(by_class.sum()) / present, 100 * errors / present)

    def __sub__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value - other.value, self.errors - other.errors)

    @property
    def interval(self) -> tuple[float, float]:
        half = 1.96 * float(np.sqrt(np.square(self.errors).sum()))
        return self.value - half, self.value + half


def _about_their_class(parts: Array, labels: Array, sizes: Array) -> Array:
    """Deviations from the class's mean or, for classes of one sample, from zero."""
    means = np.bincount(labels, parts)[labels] / sizes
    return np.where(sizes > 1, (parts - means) * np.sqrt(sizes / np.maximum(sizes - 1, 1)), parts)
