"""Decision thresholds for multilabel heads, which end up in the biases.

For calibrated probabilities, the threshold that maximises F1 is half of the best attainable F1
(Lipton et al. 2014). That F1 can be estimated from the probabilities alone, so it works even for
a label with no validation sample.
"""

from dataclasses import replace

import torch
from jaxtyping import Float, Int
from torch import Tensor

from alphanet_pl.core.folds import FOLDS, CrossFit, assign_folds
from alphanet_pl.core.head import Head
from alphanet_pl.core.prior import LOG_FLOOR
from alphanet_pl.core.samples import Samples
from alphanet_pl.methods.built_in import ThresholdSettings
from alphanet_pl.methods.interface import Fit, Problem
from alphanet_pl.methods.selection.tuning import default_note, why_not_tunable
from alphanet_pl.system.errors import Option

DEFAULT_THRESHOLDS = {"f1_macro": 0.2, "f1_micro": 0.3}
# The logits at which a label's attainable F1 is estimated.
_CUTS = torch.linspace(-7, 3, 51)
# A label's estimate is averaged with the mean over labels, which counts as this many samples.
_SHRINKAGE_SAMPLES = 2.0
_N_SHARED_CUTS, _SMOOTHING_CUTS = 200, 3.0
# Beyond this logit, a probability is too close to 0 or 1 for single precision.
_MAX_LOGIT = 15.0


def tune_thresholds(
    problem: Problem, head: Head, held_out: CrossFit | None, *, is_tuned: bool
) -> Fit:
    """Give a calibrated head and its fold heads a threshold for each label."""
    thresholds = torch.full((head.classes,), DEFAULT_THRESHOLDS[problem.tuning_objective])
    if is_tuned and held_out is not None and problem.val is not None:
        thresholds = _f1_thresholds(problem, held_out, problem.val)
    elif problem.tuning_objective == "f1_macro":
        # This follows what tuning finds on real data: 0.05 for the rarest labels, rising to 0.3.
        thresholds = 0.3 * (problem.counts + 3) / (problem.counts + 20)
    return Fit(
        _with_thresholds(head, thresholds),
        {"median_threshold": round(float(thresholds.median()), 4)},
        held_out=held_out and held_out.map(lambda each: _with_thresholds(each, thresholds)),
        thresholds=thresholds,
    )


def _with_thresholds(head: Head, thresholds: Float[Tensor, " labels"]) -> Head:
    """Return a head whose score is positive where the probability is above the threshold."""
    return head.with_bias(head.bias - thresholds.logit())


def _f1_thresholds(problem: Problem, held_out: CrossFit, val: Samples) -> Float[Tensor, " labels"]:
    """Compute half the best attainable F1, from out-of-fold probabilities and without labels."""
    n_labels = problem.head.classes
    histogram, expected = torch.zeros(2, n_labels, len(_CUTS)), torch.full((n_labels,), 1e-6)
    for _, batch in held_out.score_batches(val, problem.resources.device):
        scores = batch.cpu()
        expected += scores.clamp(min=LOG_FLOOR).sigmoid_().sum(dim=0)
        rows, labels, cuts = _passed_cuts(scores, _CUTS)
        for sums, values in zip(
            histogram, (torch.ones(()), scores[rows, labels].sigmoid()), strict=True
        ):
            sums.index_put_((labels, cuts), values, accumulate=True)
    predicted, right = _at_or_above(histogram)
    if problem.tuning_objective == "f1_micro":
        f1 = (2 * right.sum(dim=0) / (predicted.sum(dim=0) + expected.sum())).max().repeat(n_labels)
    else:
        f1 = (2 * right / (predicted + expected[:, None])).amax(dim=1)
        f1 = (expected * f1 + _SHRINKAGE_SAMPLES * f1.mean()) / (expected + _SHRINKAGE_SAMPLES)
        # The theory is for many positives. With a handful, one miss costs more than it predicts.
        f1 *= (expected + 1) / (expected + 3)
    return (f1 / 2).clamp(min=0.005)


def fit_threshold(problem: Problem, settings: ThresholdSettings) -> Fit:
    """Give all labels the one threshold that has the best objective on validation data."""
    head, untunable = problem.head, why_not_tunable(problem)

    def fit(threshold: float) -> Fit:
        thresholds = torch.full((head.classes,), threshold)
        return Fit(
            _with_thresholds(head, thresholds), {"threshold": threshold}, thresholds=thresholds
        )

    if settings.threshold is not None:
        return fit(settings.threshold)
    if untunable:
        default = DEFAULT_THRESHOLDS[problem.tuning_objective]
        note = default_note(untunable, Option("method.threshold"), default)
        return replace(fit(default), notes=[note])
    assert problem.val is not None
    fold = assign_folds(problem.val)
    *by_fold, overall = _shared_thresholds(problem, problem.val, fold)
    return replace(fit(overall), held_out=CrossFit([fit(each).head for each in by_fold], fold))


def _shared_thresholds(problem: Problem, val: Samples, fold: Int[Tensor, " val"]) -> list[float]:
    """Find the best shared threshold without each fold in turn, and then on all samples."""
    head, device, truth = problem.head, problem.resources.device, val.sets
    positives = torch.cat(
        [s.cpu()[val.targets(rows)] for rows, s in head.score_batches(val, device)]
    )
    # The candidates span the positive pairs' scores, so they suit scores of any scale.
    ordered = positives.clamp(-_MAX_LOGIT, _MAX_LOGIT).sort().values
    low, high = float(ordered[len(ordered) // 50]), float(ordered[-1])
    margin = (high - low) / 4 or 1.0
    candidates = torch.linspace(max(low - margin, -_MAX_LOGIT), high, _N_SHARED_CUTS)
    histogram = torch.zeros(FOLDS, 2, head.classes, _N_SHARED_CUTS)
    for batch, scores in head.score_batches(val, device):
        rows, labels, cuts = _passed_cuts(scores.cpu(), candidates)
        is_right = val.targets(batch)[rows, labels].long()
        histogram.index_put_((fold[batch[rows]], is_right, labels, cuts), torch.ones(()), True)
    indices = torch.arange(_N_SHARED_CUTS)
    near = (-((indices[:, None] - indices) / _SMOOTHING_CUTS).square() / 2).softmax(dim=1)
    thresholds = []
    for left_out in range(FOLDS + 1):
        wrong, right = _at_or_above(histogram[torch.arange(FOLDS) != left_out].sum(dim=0))
        seen = truth.labels[fold[truth.rows] != left_out].bincount(minlength=head.classes)
        totals = wrong + right + seen[:, None]
        if problem.tuning_objective == "f1_micro":
            f1 = right.sum(dim=0) / totals.sum(dim=0).clamp(min=1)
        else:
            f1 = (right / totals)[seen > 0].sum(dim=0)
        smoothed = near @ f1
        best = candidates[smoothed >= smoothed.max() * (1 - 1e-5)]
        thresholds.append(float(best.median().sigmoid()))
    return thresholds


def _passed_cuts(
    scores: Float[Tensor, "n labels"], cuts: Float[Tensor, " cuts"]
) -> tuple[Int[Tensor, " pairs"], Int[Tensor, " pairs"], Int[Tensor, " pairs"]]:
    """Return the row, the label and the highest passed cut of every score above the lowest cut."""
    rows, labels = (scores > cuts[0]).nonzero().T
    return rows, labels, torch.bucketize(scores[rows, labels], cuts) - 1


def _at_or_above(histogram: Float[Tensor, "... cuts"]) -> Float[Tensor, "... cuts"]:
    """Turn sums by highest passed cut into sums of everything that passes each cut."""
    return histogram.flip(-1).cumsum(dim=-1).flip(-1)
