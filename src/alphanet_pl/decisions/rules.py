"""Prediction sets and abstention: choosing their thresholds, applying them and measuring them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Bool, Float
from torch import Tensor

from alphanet_pl.core.class_groups import GROUPS
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.decisions.calibration import Calibration
from alphanet_pl.decisions.evidence import AVERAGES, NO_CLASS, Average, Evidence, divisors
from alphanet_pl.evaluation.accuracy import ByGroup
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, Option, listed

# A conformity score under this one only says that the head rules the class out.
_NEGLIGIBLE = 1e-24
# Abstention tests about this many thresholds. With more, noise would stop the sequence earlier.
_N_TESTS = 50
_CURVE_POINTS = 200


@dataclass(frozen=True, eq=False)
class PredictionSets:
    """Lists every class whose calibrated probability, over its divisor, reaches a threshold.

    Attributes:
        metrics: the coverage and the set size by class group, and the split that they are from.
    """

    kind: ClassVar[str] = "prediction_sets"
    coverage: float
    average: Average
    threshold: float
    calibration: Calibration
    metrics: dict[str, Any]
    warnings: list[str]

    @classmethod
    def choose(cls, evidence: Evidence, coverage: float, average: Average) -> "PredictionSets":
        """Choose the threshold by split conformal prediction on the out-of-fold scores."""
        if evidence.is_multilabel:
            raise InputError(
                "A prediction set is a list that holds a sample's one true class, and this problem "
                "is multilabel. To miss fewer of a label's samples, use min_recall."
            )
        coverage = _require_share("coverage", coverage)
        if not isinstance(average, str) or average not in AVERAGES:
            raise InputError(
                f"{Option('average', average)} is not possible. Choose from: {listed(AVERAGES)}."
            )
        scores, labels = evidence.conformity("val", average), evidence.answers("val").labels
        weights = np.ones(len(labels))
        if average == "macro":
            weights = _balancing_weights(labels, evidence.calibration.prevalence.numpy())
        threshold = _conformal_threshold(scores, weights, coverage)
        warnings = []
        if threshold < _NEGLIGIBLE:
            threshold = 0.0
            warnings.append(
                f"Every set holds all classes: the {len(labels):,} validation samples do not show "
                f"that smaller sets reach a coverage of {_percent(coverage)}. Lower the coverage, "
                "or add validation data."
            )
        elif average == "macro" and (evidence.groups == 0).any() and evidence.groups[labels].all():
            warnings.append(
                "The validation data has no sample of a rare class, so rare classes may be covered "
                "less often than you asked for. Add some."
            )
        metrics = _measure_sets(evidence, average, threshold)
        return cls(coverage, average, threshold, evidence.calibration, metrics, warnings)

    @property
    def settings(self) -> dict[str, Any]:
        """What the user asked for."""
        return {"coverage": self.coverage, "average": self.average}

    def apply(self, scores: Float[Tensor, "n classes"]) -> tuple[Bool[Tensor, "n classes"], Tensor]:
        """Return which classes are in each sample's set, and the calibrated probabilities."""
        probabilities = self.calibration.probabilities(scores)
        adjusted = probabilities / divisors(self.calibration, self.average)
        return adjusted >= self.threshold, probabilities

    def as_dict(self) -> dict[str, Any]:
        """Return all that is needed to serve the rule, as plain values."""
        return _as_dict(self) | {"divisors": divisors(self.calibration, self.average).tolist()}


@dataclass(frozen=True, eq=False)
class Abstention:
    """Accepts the head's answer if its calibrated probability reaches a threshold.

    For a multilabel problem, each predicted tag is an answer of its own.

    Attributes:
        threshold: None if nothing is accepted.
        metrics: the accepted share and its precision by class group, and the split they are from.
    """

    kind: ClassVar[str] = "abstain"
    precision: float
    confidence: float
    threshold: float | None
    calibration: Calibration
    metrics: dict[str, Any]
    warnings: list[str]

    @classmethod
    def choose(cls, evidence: Evidence, precision: float, confidence: float) -> "Abstention":
        """Choose the threshold by Learn then Test (Angelopoulos et al. 2021), in a fixed sequence.

        Thresholds are tested from high to low, and the first failure ends the sequence, so that
        together the tests err no more often than one of them. The sequence starts where the
        calibrated probabilities make a pass most likely, which is known without the outcomes.
        """
        precision = _require_share("precision", precision)
        confidence = _require_share("confidence", confidence)
        labels, predictions, probabilities = evidence.answers("val")
        order = np.argsort(-probabilities)
        ranked, n_right = probabilities[order], np.cumsum((labels == predictions)[order])
        # A threshold accepts all answers that tie with it.
        sizes = np.flatnonzero(np.diff(ranked, append=-1)) + 1
        fewest = math.ceil(math.log(1 - confidence) / math.log(precision))
        sizes, threshold = sizes[sizes >= fewest], None
        why = (
            f"that takes at least {fewest:,} validation answers, and there are {len(labels):,}. "
            "Add validation data, or ask for less."
        )
        if len(sizes):
            surplus = np.cumsum(ranked, dtype=float)[sizes - 1] - precision * sizes
            start, step = (surplus / np.sqrt(sizes)).argmax(), max(1, len(sizes) // _N_TESTS)
            sizes = np.append(sizes[start:-1:step], sizes[-1])
            bounds = lower_bound(n_right[sizes - 1], sizes, confidence)
            if n_passed := int(np.cumprod(bounds >= precision).sum()):
                threshold = float(ranked[sizes[n_passed - 1] - 1])
            why = (
                f"of the {sizes[0]:,} most confident validation answers, {n_right[sizes[0] - 1]:,} "
                f"are right, which only shows a precision of {math.floor(1000 * bounds[0]) / 10}%. "
                "Ask for less, add validation data, or improve the model."
            )
        warning = (
            f"Nothing is accepted, because the validation data cannot show a precision of "
            f"{_percent(precision)} with {_percent(confidence)} confidence: {why}"
        )
        metrics = _measure_abstention(evidence, threshold)
        warnings = [warning] if threshold is None else []
        return cls(precision, confidence, threshold, evidence.calibration, metrics, warnings)

    @property
    def settings(self) -> dict[str, Any]:
        """What the user asked for."""
        return {"precision": self.precision, "confidence": self.confidence}

    def apply(self, scores: Float[Tensor, "n classes"]) -> tuple[Tensor, Tensor, Tensor]:
        """Return the head's answers, whether each is accepted, and its calibrated probability."""
        answers, threshold = self.calibration.task.decide(scores), _or_unreachable(self.threshold)
        probabilities = self.calibration.probabilities(scores)
        if self.calibration.task is MULTILABEL:
            return answers, answers & (probabilities >= threshold), probabilities
        probabilities = probabilities.gather(1, answers[:, None])[:, 0]
        return answers, probabilities >= threshold, probabilities

    def as_dict(self) -> dict[str, Any]:
        """Return all that is needed to serve the rule, as plain values."""
        return _as_dict(self)


Rule = PredictionSets | Abstention


def add_rule(stored: list[dict[str, Any]], rule: Rule) -> list[dict[str, Any]]:
    """Append a rule to those that a run stores, unless it has one with the same settings."""
    is_new = all(each.get("settings") != rule.settings for each in stored)
    return [*stored, rule.as_dict()] if is_new else stored


def lower_bound(n_right: Any, n_samples: Any, confidence: float) -> Any:
    """Compute the one-sided Clopper–Pearson lower bound on a share."""
    from scipy.special import betaincinv

    bound = betaincinv(np.maximum(n_right, 1), n_samples - n_right + 1, 1 - confidence)
    return np.where(n_right > 0, bound, 0.0)


def coverage_by_class(
    evidence: Evidence, coverage: float = 0.9, average: Average = "macro"
) -> Array:
    """Measure each class's coverage in percent. It is NaN for a class without samples."""
    threshold = PredictionSets.choose(evidence, coverage, average).threshold
    return _coverage_by_class(evidence, average, threshold)


def precision_curve(evidence: Evidence, *, rare: bool = False) -> tuple[Array, Array]:
    """Measure the accepted share and its precision, in percent, from the surest answer onward.

    With `rare`, only the answers that name a rare class count.
    """
    labels, predictions, probabilities = evidence.answers(evidence.split)
    order = np.argsort(-probabilities, kind="stable")
    order = order[evidence.groups[predictions[order]] == 0] if rare else order
    n_points = min(_CURVE_POINTS, len(order))
    sizes = np.arange(1, n_points + 1) * len(order) // max(n_points, 1)
    n_right = np.cumsum((labels == predictions)[order])[sizes - 1]
    return 100 * sizes / max(len(order), 1), 100 * n_right / sizes


def _balancing_weights(labels: Array, prevalence: Array) -> Array:
    """Weigh each sample by the inverse of its class's share, so that all classes count alike.

    The shares follow from the training counts, because most classes have too few validation
    samples to count. As far as the validation counts scatter around those shares by more than
    chance, a class's own count is trusted instead (the posterior mean of a gamma–Poisson model).
    """
    seen, expected = np.bincount(labels, minlength=len(prevalence)), len(labels) * prevalence
    dispersion = max(0.0, float((((seen - expected) ** 2 - seen) / expected).sum()) / len(labels))
    expected, others = expected[labels].astype(float), seen[labels] - 1
    return (1 + dispersion * expected) / (expected * (1 + dispersion * others))


def _conformal_threshold(scores: Array, weights: Array, coverage: float) -> float:
    """Find the highest threshold that misses at most 1 − coverage of the weight, or else 0.

    A future sample is counted as one more miss, with the weight that is typical of the weighted
    data. With equal weights, that is the usual correction by (n + 1) / n.
    """
    order, future = np.argsort(scores), np.square(weights).sum() / weights.sum()
    missed = np.cumsum(weights[order]) - weights[order] + future
    is_allowed = missed <= (1 - coverage) * (weights.sum() + future) * (1 + 1e-9)
    return float(scores[order][is_allowed].max(initial=0))


def _coverage_by_class(evidence: Evidence, average: Average, threshold: float) -> Array:
    labels, n_classes = evidence.answers(evidence.split).labels, len(evidence.groups)
    is_covered = evidence.conformity(evidence.split, average) >= threshold
    seen = np.bincount(labels[labels != NO_CLASS], minlength=n_classes)
    return 100 * np.bincount(labels[is_covered], minlength=n_classes) / np.where(seen, seen, np.nan)


def _measure_sets(evidence: Evidence, average: Average, threshold: float) -> dict[str, Any]:
    """Measure the share of samples that are covered, its mean over classes, and the set size."""
    groups = _groups_of(evidence, evidence.answers(evidence.split).labels)
    is_covered = evidence.conformity(evidence.split, average) >= threshold
    by_class = _coverage_by_class(evidence, average, threshold)
    is_seen = ~np.isnan(by_class)
    n_samples = np.bincount(groups, minlength=len(GROUPS) + 1)
    sizes = evidence.total_set_sizes(average, threshold) / np.maximum(n_samples, 1)
    return {
        "split": evidence.split,
        "class_coverage": _means(by_class[is_seen], evidence.groups[is_seen]),
        "sample_coverage": _means(100.0 * is_covered, groups),
        "set_size": _means(sizes[groups], groups),
    }


def _measure_abstention(evidence: Evidence, threshold: float | None) -> dict[str, Any]:
    """Measure the accepted share by the samples' group, and precision by the answers' group."""
    labels, predictions, probabilities = evidence.answers(evidence.split)
    is_accepted = probabilities >= _or_unreachable(threshold)
    is_right = (labels == predictions)[is_accepted]
    return {
        "split": evidence.split,
        "accepted": _means(
            100.0 * is_accepted,
            _groups_of(evidence, predictions if evidence.is_multilabel else labels),
        ),
        "precision": _means(100.0 * is_right, evidence.groups[predictions[is_accepted]]),
    }


def _groups_of(evidence: Evidence, labels: Array) -> Array:
    """Return each label's class group. A class that the head lacks is in a group of its own."""
    return np.append(evidence.groups, len(GROUPS))[labels]


def _means(values: Array, groups: Array) -> ByGroup:
    """Average values within each class group, and overall."""

    def members() -> Iterator[tuple[str, Array]]:
        yield from ((name, values[groups == index]) for index, name in enumerate(GROUPS))
        yield "overall", values

    return {name: float(some.mean()) if len(some) else None for name, some in members()}


def _as_dict(rule: Rule) -> dict[str, Any]:
    return {
        "rule": rule.kind,
        "task": rule.calibration.task.name,
        "settings": rule.settings,
        "metrics": rule.metrics,
        "threshold": rule.threshold,
        "scale": rule.calibration.scale,
        "offsets": rule.calibration.offsets.tolist(),
    }


def _or_unreachable(threshold: float | None) -> float:
    return math.inf if threshold is None else threshold


def _percent(share: float) -> str:
    return f"{100 * share:.10g}%"


def _require_share(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(
            f"{Option(name, value)} is not possible. Give a number between 0 and 1, such as 0.9."
        )
    return float(value)
