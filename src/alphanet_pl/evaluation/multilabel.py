"""The metrics of one head on one split, when a sample has any number of labels.

No array of samples × labels is held. Predictions are sparse, and average precision is computed
for a block of labels at a time.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from alphanet_pl.core.class_changes import ClassChanges
from alphanet_pl.core.class_groups import REPORTED_GROUPS, ClassGroups
from alphanet_pl.core.head import Scorer
from alphanet_pl.core.label_sets import LabelSets
from alphanet_pl.core.samples import Samples
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.evaluation.accuracy import ByGroup, ClassCounts
from alphanet_pl.evaluation.intervals import Estimate
from alphanet_pl.system.buffers import Array

AVERAGE_PRECISION = "mean_average_precision"
_LABEL_MEANS = {"f1_macro": "f1", "precision_macro": "precision", "recall_macro": "recall"}
MULTILABEL_METRICS = ("f1_macro", "f1_micro", AVERAGE_PRECISION, "precision_macro", "recall_macro")
_SCORES_AT_ONCE = 2**24


@dataclass(frozen=True, eq=False)
class MultilabelEvaluation:
    """One head's metrics on one split, each computed when it is first needed.

    Macro means are over the labels that the split has. Micro-F1 counts every prediction.

    Attributes:
        unknown: each sample's labels that the head lacks. They count as misses in the overall
            metrics, and belong to no class group.
    """

    head: Scorer
    samples: Samples
    splits: ClassGroups
    device: torch.device
    unknown: LabelSets | None = None

    @cached_property
    def predictions(self) -> LabelSets:
        """The labels whose score is positive."""
        rows, labels = [], []
        for batch, scores in self.head.score_batches(self.samples, self.device):
            within, predicted = MULTILABEL.decide(scores).nonzero().cpu().T
            rows.append(batch[within])
            labels.append(predicted)
        shape = len(self.samples), self.samples.sets.n_labels
        return LabelSets.from_pairs(torch.cat(rows), torch.cat(labels), *shape)

    @cached_property
    def _counts(self) -> ClassCounts:
        return count_label_sets(self.predictions, self.samples.sets)

    def objective_value(self, objective: str) -> float:
        """Compute f1_macro or f1_micro in percent, without the cost of average precision."""
        return f1_score(self._counts, objective, self.splits.masks["overall"]) or 0.0

    @cached_property
    def by_class(self) -> dict[str, Float[Tensor, " classes"]]:
        """Each label's recall, F1, precision and average precision, in percent."""
        return self._counts.by_class() | {"average_precision": self._average_precision[0]}

    @cached_property
    def accuracy(self) -> dict[str, ByGroup]:
        """Every metric by class group, in percent."""
        if self._with_unknown is not self:
            return self._with_unknown.accuracy
        found: dict[str, ByGroup] = {m: dict.fromkeys(REPORTED_GROUPS) for m in MULTILABEL_METRICS}
        means = _LABEL_MEANS | {AVERAGE_PRECISION: "average_precision"}
        for group, mask in self.splits.masks.items():
            if (present := mask & (self._counts.seen > 0)).any():
                found["f1_micro"][group] = f1_score(self._counts, "f1_micro", mask)
                for metric, name in means.items():
                    found[metric][group] = float(self.by_class[name][present].mean())
        return found

    def report(self, train_counts: Int[Tensor, " classes"]) -> dict[str, Any]:
        """Compute all that metrics.json holds for one head on one split."""
        return self.accuracy

    def estimate(self, metric: str, group: str) -> Estimate:
        """Return an F1 or the mean average precision of a class group, with its sampling error."""
        if self._with_unknown is not self:
            return self._with_unknown.estimate(metric, group)
        truth, mask = self.samples.sets, self.splits.masks[group]
        groups = None if self.samples.groups is None else self.samples.groups.numpy()
        if metric != AVERAGE_PRECISION:
            return estimate_f1(self.predictions, truth, metric, groups, mask)
        members = {self.splits.groups[label] for label in mask.nonzero()[:, 0].tolist()}
        n_present = int((mask & (truth.counts > 0)).sum())
        errors = (
            np.sum([self._average_precision[1][each] for each in sorted(members)], axis=0)
            / n_present
        )
        weights = _by_row(truth, 100 * mask.double() / truth.counts.clamp(min=1) / n_present)
        return Estimate.from_errors(self.accuracy[metric][group] or 0.0, errors, weights, groups)

    @cached_property
    def _with_unknown(self) -> "MultilabelEvaluation":
        """The evaluation with a column for each unknown label too, which is never predicted."""
        if self.unknown is None:
            return self
        known, unknown = self.samples.sets, self.unknown
        rows = torch.cat([known.rows, unknown.rows])
        labels = torch.cat([known.labels, unknown.labels + known.n_labels])
        n_labels = known.n_labels + unknown.n_labels
        sets = LabelSets.from_pairs(rows, labels, len(known), n_labels)
        head = ClassChanges.padded(self.head, known.n_labels, n_labels)
        groups = ClassGroups([*self.splits.groups, *["unknown"] * unknown.n_labels])
        return MultilabelEvaluation(
            head, replace(self.samples, label_sets=sets), groups, self.device
        )

    @cached_property
    def _average_precision(self) -> tuple[Float[Tensor, " classes"], dict[str, Array]]:
        """Each label's average precision, and each row's influence on their sum by class group."""
        truth = self.samples.sets
        by_label = truth.rows[truth.labels.argsort(stable=True)].split(truth.counts.tolist())
        values = torch.full((truth.n_labels,), torch.nan, dtype=torch.float64)
        errors = {group: np.zeros(len(truth)) for group in set(self.splits.groups)}
        for label, scores in self._scores_by_label(truth.counts.nonzero()[:, 0]):
            value, rows, influence = _average_precision(scores, by_label[label].numpy())
            values[label] = 100 * value
            errors[self.splits.groups[label]][rows] += 100 * influence
        return values, errors

    def _scores_by_label(self, labels: Int[Tensor, " some"]) -> Iterator[tuple[int, Array]]:
        """Yield each label with the scores of all samples for it."""
        for block in labels.split(max(1, _SCORES_AT_ONCE // len(self.samples))):
            scores = torch.empty(len(block), len(self.samples))
            for rows, batch in self.head.only(block).score_batches(self.samples, self.device):
                scores.index_copy_(1, rows, batch.T.cpu())
            yield from zip(block.tolist(), scores.numpy(), strict=True)


def paired_intervals(baseline: Any, result: Any) -> dict[str, dict[str, list[float] | None]]:
    """Compute the 95% interval of the change in each F1 and in mean average precision, by group."""

    def interval(metric: str, group: str) -> list[float] | None:
        if result.accuracy[metric][group] is None:
            return None
        return list((result.estimate(metric, group) - baseline.estimate(metric, group)).interval)

    metrics = ("f1_macro", "f1_micro", AVERAGE_PRECISION)
    return {m: {group: interval(m, group) for group in REPORTED_GROUPS} for m in metrics}


def count_label_sets(predictions: LabelSets, truth: LabelSets) -> ClassCounts:
    """Count each label's correct predictions, samples and predictions."""
    right = truth.labels[truth.is_in(predictions)].bincount(minlength=truth.n_labels)
    return ClassCounts(right, truth.counts, predictions.counts)


def f1_score(counts: ClassCounts, metric: str, mask: Bool[Tensor, " classes"]) -> float | None:
    """Compute f1_macro or f1_micro of some labels in percent, or None if they have no samples."""
    if not (present := mask & (counts.seen > 0)).any():
        return None
    if metric == "f1_micro":
        return (
            200 * int(counts.right[mask].sum()) / int((counts.seen + counts.predicted)[mask].sum())
        )
    return float(counts.by_class()["f1"][present].mean())


def estimate_f1(
    predictions: LabelSets,
    truth: LabelSets,
    metric: str,
    groups: Array | None = None,
    mask: Bool[Tensor, " classes"] | None = None,
) -> Estimate:
    """Compute f1_macro or f1_micro of the labels in `mask`, with its sampling error.

    A row's error is its first-order influence on 2 × right / (samples + predictions).
    """
    mask = torch.ones(truth.n_labels, dtype=torch.bool) if mask is None else mask
    counts = count_label_sets(predictions, truth)
    right, total = counts.right.double(), (counts.seen + counts.predicted).double()
    if metric == "f1_micro":
        right, total = right[mask].sum(), total[mask].sum()
        scale = 100 * mask / total.clamp(min=1)
    else:
        present = mask & (counts.seen > 0)
        scale = 100 * present / total.clamp(min=1) / present.sum().clamp(min=1)
    cost = scale * 2 * right / total.clamp(min=1)
    is_right = truth.is_in(predictions)
    hits = LabelSets(truth.rows[is_right], truth.labels[is_right], len(truth), truth.n_labels)
    errors = _by_row(hits, 2 * scale) - _by_row(truth, cost) - _by_row(predictions, cost)
    value = f1_score(counts, metric, mask) or 0.0
    return Estimate.from_errors(value, errors, _by_row(truth, 2 * scale), groups)


def _by_row(sets: LabelSets, values: Float[Tensor, " classes"]) -> Array:
    """Sum the values of each row's labels."""
    return np.bincount(sets.rows.numpy(), values[sets.labels].numpy(), len(sets))


def _average_precision(scores: Array, positives: Array) -> tuple[float, Array, Array]:
    """Compute one label's average precision, and the first-order influence of the rows on it.

    Returns:
        The average precision, the rows that score at least as high as some positive row, and
        their influence. The other rows have none.
    """
    cuts = np.sort(scores[positives])
    rows = np.flatnonzero(scores >= cuts[0])
    n_cuts_passed = np.searchsorted(cuts, scores[rows], side="right")
    n_accepted = np.cumsum(np.bincount(n_cuts_passed, minlength=len(cuts) + 1)[::-1])[::-1][1:]
    precision = (len(cuts) - np.searchsorted(cuts, cuts)) / n_accepted
    value = float(precision.mean())
    # A row lowers the precision at every cut that it passes, and a positive row also raises it.
    influence = -np.cumsum(precision / n_accepted)[n_cuts_passed - 1]
    at_positives = np.searchsorted(rows, positives)
    last = n_cuts_passed[at_positives] - 1
    influence[at_positives] += np.cumsum(1 / n_accepted)[last] + precision[last] - value
    return value, rows, influence / len(cuts)
