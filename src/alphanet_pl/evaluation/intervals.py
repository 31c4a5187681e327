"""95% intervals: by the bootstrap, and for two classifiers' difference on the same samples.

The interval is the normal one, from each sample's part in the measure, with classes taken as fixed.
A bootstrap of the samples would drop classes of one sample, or else take them as measured exactly.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from alphanet_pl.evaluation.objectives import Objective
from alphanet_pl.system.buffers import Array

RESAMPLES = 10_000
_VALUES_AT_ONCE = 2**21


def resample_counts(size: int, resamples: int = RESAMPLES) -> Iterator[Array]:
    """How often each of `size` items is drawn, for a few resamples at a time."""
    generator = np.random.default_rng(0)
    step = max(1, _VALUES_AT_ONCE // size)
    for start in range(0, resamples, step):
        count = min(step, resamples - start)
        drawn = generator.integers(size, size=(count, size)) + size * np.arange(count)[:, None]
        yield (
            np.bincount(drawn.ravel(), minlength=count * size).reshape(count, size).astype(np.int32)
        )


def interval(resampled: Array) -> Array:
    """The lower and upper ends, along the first axis."""
    return np.percentile(resampled, [2.5, 97.5], axis=0)


def mean_interval(values: Array) -> Array:
    """The interval of the mean over the first axis."""
    means = [counts @ values / len(values) for counts in resample_counts(len(values))]
    return interval(np.concatenate(means))


@dataclass(frozen=True, eq=False)
class Estimate:
    """`errors` has each sample's part in the error. They serve differences."""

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
        if objective == "balanced_accuracy":
            by_class, parts = right / np.maximum(seen, 1), is_right / seen[labels]
        else:
            # What each prediction adds to its class's F1, which for small classes is not linear.
            by_class, both = 2 * right / np.maximum(seen + said, 1), (seen + said)[predictions]
            without = 2 * (right[predictions] - is_right) / np.maximum(both - 1, 1)
            parts = by_class[predictions] - without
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
