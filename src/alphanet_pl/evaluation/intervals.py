"""95% intervals: of a metric, of two classifiers' difference, of a mean, and of a fitted line."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from alphanet_pl.evaluation.objectives import Objective
from alphanet_pl.system.buffers import Array

LEVEL = 0.95


@dataclass(frozen=True, eq=False)
class Estimate:
    """A metric in percent, with its sampling error. Subtract two for a paired difference.

    The variance is the sum of each sample's squared contribution to the error, with the set of
    classes held fixed. A bootstrap would either drop classes of one sample or treat them as exact.

    That sum sees only the outcomes that occurred. If a class's four samples are all right for both
    classifiers it is zero, though a fifth could well differ. So `unseen_variance` is added: that of
    about two more outcomes among the samples that weigh most, as in Agresti and Caffo's interval.

    Attributes:
        value: the metric.
        errors: the contribution of each independent unit, a sample or a group, to the error.
        unseen_variance: the allowance for outcomes that did not occur.
    """

    value: float
    errors: Array
    unseen_variance: float = 0.0

    @classmethod
    def of(
        cls, predictions: Array, labels: Array, objective: Objective, groups: Array | None = None
    ) -> "Estimate":
        """Evaluate predictions. Samples with the same entry in `groups` count as one unit."""
        value = compute_objective(predictions, labels, objective)
        parts, weights = _influence(predictions, labels, objective)
        strata = np.zeros_like(labels) if objective == "accuracy" else labels
        if groups is None:
            errors = _centre(parts, strata, np.bincount(strata))
        else:
            units = np.unique(groups, return_inverse=True)[1]
            sizes = np.bincount(np.unique(np.stack([strata, units]), axis=1)[0])
            errors = np.bincount(units, _centre(parts, strata, sizes))
            weights = np.bincount(units, weights)
        return cls(value, errors, _unseen_variance(weights))

    @classmethod
    def from_errors(
        cls, value: float, errors: Array, weights: Array, groups: Array | None = None
    ) -> "Estimate":
        """Make an estimate from each sample's error, and the change if its outcome flipped."""
        if groups is not None:
            units = np.unique(groups, return_inverse=True)[1]
            errors, weights = np.bincount(units, errors), np.bincount(units, weights)
        return cls(value, errors, _unseen_variance(weights))

    def __sub__(self, other: "Estimate") -> "Estimate":
        unseen = max(self.unseen_variance, other.unseen_variance)
        return Estimate(self.value - other.value, self.errors - other.errors, unseen)

    @property
    def interval(self) -> tuple[float, float]:
        """The lower and upper ends of the interval, clipped to ±100 points."""
        variance = float(np.square(self.errors).sum()) + self.unseen_variance
        half = t_quantile(max(1, len(self.errors) - 1)) * math.sqrt(variance)
        return max(self.value - half, -100.0), min(self.value + half, 100.0)


def compute_objective(predictions: Array, labels: Array, objective: Objective) -> float:
    """Compute an objective in percent. Means are over the classes that have samples."""
    if objective == "accuracy":
        return 100 * float((predictions == labels).mean())
    seen, right, predicted = _count(predictions, labels)
    if objective == "balanced_accuracy":
        by_class = right / np.maximum(seen, 1)
    else:
        by_class = 2 * right / np.maximum(seen + predicted, 1)
    return 100 * float(by_class.sum()) / int((seen > 0).sum())


def _count(predictions: Array, labels: Array) -> tuple[Array, ...]:
    classes = int(max(labels.max(), predictions.max())) + 1
    counted = labels, labels[predictions == labels], predictions
    return tuple(np.bincount(each, minlength=classes) for each in counted)


def _influence(predictions: Array, labels: Array, objective: Objective) -> tuple[Array, Array]:
    """Return each sample's contribution to the metric, and the change if its outcome flipped."""
    is_right = predictions == labels
    if objective == "accuracy":
        weights = np.full(len(labels), 100 / len(labels))
        return weights * is_right, weights
    seen, right, predicted = _count(predictions, labels)
    scale = 100 / (seen > 0).sum()
    if objective == "balanced_accuracy":
        return scale * is_right / seen[labels], scale / seen[labels]
    # What a prediction adds to its class's F1, which for small classes is not linear.
    both = seen + predicted
    without = 2 * (right[predictions] - is_right) / np.maximum(both[predictions] - 1, 1)
    parts = 2 * right[predictions] / both[predictions] - without
    return scale * parts, scale * 2 / (both[labels] + ~is_right)


def _centre(parts: Array, strata: Array, units: Array) -> Array:
    """Subtract each stratum's mean. A stratum of a single unit is left as it is."""
    means, units = np.bincount(strata, parts)[strata] / np.bincount(strata)[strata], units[strata]
    return np.where(units > 1, (parts - means) * np.sqrt(units / np.maximum(units - 1, 1)), parts)


def _unseen_variance(weights: Array) -> float:
    """Return the variance that two more outcomes would add among the heaviest units."""
    squares = np.square(weights)
    typical = np.square(squares).sum() / squares.sum()
    units = squares.sum() / typical
    return float(2 * typical * units / (units + 2))


def mean_interval(values: Array) -> Array:
    """Compute Student's interval of the mean over the first axis. It has no width for one value."""
    mean, count = values.mean(axis=0), len(values)
    if count < 2:
        return np.array([mean, mean])
    half = t_quantile(count - 1) * values.std(axis=0, ddof=1) / math.sqrt(count)
    return np.array([mean - half, mean + half])


def line_interval(x: Array, y: Array, grid: Array) -> tuple[Array, Array]:
    """Fit a line to three points or more. Return its values on `grid`, and their interval.

    Classes are measured with unequal noise, so the variance is the larger of the ordinary one and
    the jackknife's (HC3), which allows for that but is unsteady with few points.
    """
    centred = x - x.mean()

    def smoother(at: Array) -> Array:
        return 1 / len(x) + np.outer(at - x.mean(), centred) / (centred @ centred)

    leverage = 1 / len(x) + centred**2 / (centred @ centred)
    residuals = y - y.mean() - centred * (centred @ y) / (centred @ centred)
    weights = smoother(grid)
    ordinary = np.square(weights).sum(axis=1) * (residuals @ residuals) / (len(x) - 2)
    jackknife = np.square(weights * residuals / np.maximum(1 - leverage, 1e-6)).sum(axis=1)
    half = t_quantile(len(x) - 2) * np.sqrt(np.maximum(ordinary, jackknife))
    line = weights @ y
    return line, np.array([line - half, line + half])


@cache
def t_quantile(degrees: int) -> float:
    """Compute the half-width of Student's interval at `LEVEL`, in standard errors."""
    # With t = √degrees × tan θ, the density of θ is proportional to cos θ ^ (degrees − 1).
    root = math.sqrt(degrees)
    angles = np.linspace(0, min(math.pi / 2, 10 / root), 20_001)
    mass = np.append(0, np.cumsum(np.cos((angles[:-1] + angles[1:]) / 2) ** (degrees - 1)))
    return root * math.tan(float(np.interp(LEVEL * mass[-1], mass, angles)))
