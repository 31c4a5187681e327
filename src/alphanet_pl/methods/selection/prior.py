"""The class prior and the temperature: how much a head favours frequent classes, how sure it is.

A head whose scores are log posteriors under equal priors gets t × log n added to its biases. In
theory t = 0 serves balanced accuracy, and t = γ accuracy where classes come as n to the power γ.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from alphanet_pl.bundle.head import Head
from alphanet_pl.bundle.samples import Samples
from alphanet_pl.evaluation.accuracy import objective_value
from alphanet_pl.methods.interface import Problem
from alphanet_pl.methods.linear.feature_statistics import subsample_rows
from alphanet_pl.methods.linear.solver import LOG_FLOOR
from alphanet_pl.methods.selection.budget import BudgetLimits
from alphanet_pl.methods.selection.folds import CrossFit
from alphanet_pl.methods.selection.tuning import predict_with_offsets

_SHARE_OF_SKEW = {"balanced_accuracy": 0.0, "f1_macro": 0.6, "accuracy": 1.0}
# A head that saw only training samples already leans to frequent classes on new ones.
_DEFAULT_STRENGTH = {"balanced_accuracy": 0.0, "f1_macro": 0.2, "accuracy": 0.55}
_SMOOTHING = 0.2
# Points of the objective, times the root of the samples, that a step of one from theory must buy.
_PRIOR_PENALTY = 50.0
# A mean over the few classes that a small validation set has is nearly plain accuracy.
_ABSENT_CLASS_PENALTY = 40.0
_CALIBRATION_SCORES = 2**22


def centred_log_counts(problem: Problem) -> Float[Tensor, " classes"]:
    """Compute each class's log training count, less the mean over classes."""
    logs = problem.counts.clamp(min=1).float().log()
    return logs - logs.mean()


def estimate_skew(problem: Problem, labels: Int[Tensor, " samples"]) -> float:
    """Find the likeliest γ for these labels: 0 if balanced, 1 if as skewed as training."""
    logs, skews = centred_log_counts(problem).double(), torch.arange(31, dtype=torch.float64) / 20
    return float(
        skews[(skews * logs[labels].mean() - (skews[:, None] * logs).logsumexp(1)).argmax()]
    )


def with_prior(problem: Problem, head: Head, strength: float, factor: float = 1.0) -> Head:
    """Add `strength` × log count to the biases, and multiply all scores by `factor`."""
    return Head(factor * head.weight, factor * (head.bias + strength * centred_log_counts(problem)))


@dataclass(frozen=True)
class PriorSearch:
    """A grid search for the prior's strength, with the held-out predictions at each."""

    problem: Problem
    val: Samples
    strengths: Float[Tensor, " strengths"]
    predictions: Int[Tensor, "strengths samples"]

    @classmethod
    def run(cls, problem: Problem, val: Samples, held_out: CrossFit) -> "PriorSearch":
        """Predict the validation samples at every strength."""
        strengths = torch.arange(-10, 31, dtype=torch.float64) / 20
        device = problem.resources.device
        logs = centred_log_counts(problem).to(device)
        predictions = torch.empty(len(strengths), len(val), dtype=torch.long)
        for rows, scores in held_out.scores(val, device):
            predictions[:, rows] = predict_with_offsets(scores, logs, strengths.tolist())
        return cls(problem, val, strengths, predictions)

    def penalised_scores(self) -> Float[Tensor, " strengths"]:
        """Score each strength: the objective, smoothed, less a penalty for leaving theory."""
        problem, labels = self.problem, self.val.labels
        objective = problem.tuning_objective
        values = [objective_value(row, labels, objective) for row in self.predictions]
        near = (-((self.strengths[:, None] - self.strengths) / _SMOOTHING).square() / 2).softmax(1)
        seen = labels.unique(return_counts=True)[1]
        penalty = _PRIOR_PENALTY / math.sqrt(len(labels))
        if problem.tuning_objective != "accuracy":
            penalty = _PRIOR_PENALTY * math.sqrt((1 / seen).sum()) / len(seen)
            penalty += _ABSENT_CLASS_PENALTY * (1 - len(seen) / problem.head.classes)
        away = self.strengths - _SHARE_OF_SKEW[problem.tuning_objective] * estimate_skew(
            problem, labels
        )
        return near @ near.new_tensor(values) - penalty * away.square()

    def best(self, *, is_tuned: bool = True) -> float:
        """Choose a strength within the budgets, or as near to them as any comes."""
        default = _DEFAULT_STRENGTH[self.problem.tuning_objective]
        scores = self.penalised_scores() if is_tuned else -(self.strengths - default).abs()
        shortfalls = np.zeros(len(scores))
        if self.problem.budgets:
            limits = BudgetLimits.measure(self.problem)
            shortfalls = np.array([limits.shortfall(row) for row in self.predictions])
        return float(self.strengths[np.lexsort((-scores.numpy(), shortfalls))[0]])


def fit_inverse_temperature(problem: Problem, val: Samples, held_out: CrossFit) -> float:
    """Find the factor on all scores with the least held-out log-loss, over every class."""
    known = (problem.counts[val.labels] > 0).nonzero()[:, 0]
    rows = known[subsample_rows(len(known), max(1000, _CALIBRATION_SCORES // problem.head.classes))]
    if not len(rows):
        return 1.0
    some, cpu = val.subset(rows), torch.device("cpu")
    pieces = CrossFit(held_out.heads, held_out.fold[rows]).scores(some, cpu)
    gaps = torch.cat([scores - scores.gather(1, some.labels[at, None]) for at, scores in pieces])
    factor = 1.0
    for _ in range(12):
        probabilities = (factor * gaps).log_softmax(dim=1).clamp_(min=LOG_FLOOR).exp_().mul_(gaps)
        means = probabilities.sum(dim=1)
        # A unit prior about 1 keeps it finite where every sample is right.
        slope = float(means.sum()) + factor - 1
        curvature = float(probabilities.mul_(gaps).sum() - means.square().sum()) + 1
        step = min(max(slope / max(curvature, 1.0), -factor / 2), factor / 2)
        factor -= step
        if abs(step) < 0.01 * factor:
            break
    return factor


def tune_prior_and_temperature(
    problem: Problem, head: Head, held_out: CrossFit | None, *, is_tuned: bool
) -> tuple[Head, CrossFit | None, dict[str, float]]:
    """Give an equal-priors head and its folds' heads the objective's prior, and calibrate them."""
    val, strength, factor = problem.val, _DEFAULT_STRENGTH[problem.tuning_objective], 1.0
    if val is not None and held_out is not None:
        if is_tuned or problem.budgets:
            strength = PriorSearch.run(problem, val, held_out).best(is_tuned=is_tuned)
        if is_tuned:
            with_strength = held_out.map(lambda each: with_prior(problem, each, strength))
            factor = fit_inverse_temperature(problem, val, with_strength)
        held_out = held_out.map(lambda each: with_prior(problem, each, strength, factor))
    return with_prior(problem, head, strength, factor), held_out, {"prior": strength}
