"""How strongly a head favours frequent classes, and how sure it is.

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
from alphanet_pl.methods.linear.scaling import some_rows
from alphanet_pl.methods.linear.solver import FLOOR
from alphanet_pl.methods.selection.budget import Floors
from alphanet_pl.methods.selection.folds import CrossFit
from alphanet_pl.methods.selection.tuning import best_classes

_SHARE_OF_SKEW = {"balanced_accuracy": 0.0, "f1_macro": 0.6, "accuracy": 1.0}
# A head that saw only training samples already leans to frequent classes on new ones.
_UNTUNED = {"balanced_accuracy": 0.0, "f1_macro": 0.2, "accuracy": 0.55}
_SMOOTHING = 0.2
# Points of the objective, times the root of the samples, that a step of one from theory must buy.
_DOUBT = 50.0
# A mean over the few classes that a small validation set has is nearly plain accuracy.
_DOUBT_OF_ABSENCE = 40.0
_CALIBRATION_SCORES = 2**22


def log_counts(problem: Problem) -> Float[Tensor, " classes"]:
    logs = problem.counts.clamp(min=1).float().log()
    return logs - logs.mean()


def skew_of(problem: Problem, labels: Int[Tensor, " samples"]) -> float:
    """The likeliest γ for these labels: 0 if they are balanced, 1 if as skewed as training."""
    logs, skews = log_counts(problem).double(), torch.arange(31, dtype=torch.float64) / 20
    return float(
        skews[(skews * logs[labels].mean() - (skews[:, None] * logs).logsumexp(1)).argmax()]
    )


def with_prior(problem: Problem, head: Head, strength: float, sharpness: float = 1.0) -> Head:
    return Head(sharpness * head.weight, sharpness * (head.bias + strength * log_counts(problem)))


@dataclass(frozen=True)
class Dial:
    """The held-out predictions at each strength of the prior."""

    problem: Problem
    val: Samples
    strengths: Float[Tensor, " strengths"]
    predictions: Int[Tensor, "strengths samples"]

    @classmethod
    def of(cls, problem: Problem, val: Samples, held_out: CrossFit) -> "Dial":
        strengths = torch.arange(-10, 31, dtype=torch.float64) / 20
        device = problem.resources.device
        logs = log_counts(problem).to(device)
        predictions = torch.empty(len(strengths), len(val), dtype=torch.long)
        for rows, scores in held_out.scores(val, device):
            predictions[:, rows] = best_classes(scores, logs, strengths.tolist())
        return cls(problem, val, strengths, predictions)

    def merits(self) -> Float[Tensor, " strengths"]:
        """The objective, smoothed over nearby strengths and doubted far from theory."""
        problem, labels = self.problem, self.val.labels
        objective = problem.tuning_objective
        values = [objective_value(row, labels, objective) for row in self.predictions]
        near = (-((self.strengths[:, None] - self.strengths) / _SMOOTHING).square() / 2).softmax(1)
        seen = labels.unique(return_counts=True)[1]
        doubt = _DOUBT / math.sqrt(len(labels))
        if problem.tuning_objective != "accuracy":
            doubt = _DOUBT * math.sqrt((1 / seen).sum()) / len(seen)
            doubt += _DOUBT_OF_ABSENCE * (1 - len(seen) / problem.head.classes)
        away = self.strengths - _SHARE_OF_SKEW[problem.tuning_objective] * skew_of(problem, labels)
        return near @ near.new_tensor(values) - doubt * away.square()

    def best(self, *, is_tuned: bool = True) -> float:
        """Within the budgets, or as near to them as any strength comes."""
        usual = _UNTUNED[self.problem.tuning_objective]
        merits = self.merits() if is_tuned else -(self.strengths - usual).abs()
        lacking = np.zeros(len(merits))
        if self.problem.budgets:
            floors = Floors.of(self.problem)
            lacking = np.array([floors.lacking_for(row) for row in self.predictions])
        return float(self.strengths[np.lexsort((-merits.numpy(), lacking))[0]])


def calibrating_sharpness(problem: Problem, val: Samples, held_out: CrossFit) -> float:
    """The factor on all scores with the least held-out log-loss, over every class."""
    known = (problem.counts[val.labels] > 0).nonzero()[:, 0]
    rows = known[some_rows(len(known), max(1000, _CALIBRATION_SCORES // problem.head.classes))]
    if not len(rows):
        return 1.0
    some, cpu = val.subset(rows), torch.device("cpu")
    pieces = CrossFit(held_out.heads, held_out.fold[rows]).scores(some, cpu)
    gaps = torch.cat([scores - scores.gather(1, some.labels[at, None]) for at, scores in pieces])
    sharpness = 1.0
    for _ in range(12):
        chances = (sharpness * gaps).log_softmax(dim=1).clamp_(min=FLOOR).exp_().mul_(gaps)
        means = chances.sum(dim=1)
        # A unit prior about 1 keeps it finite where every sample is right.
        slope = float(means.sum()) + sharpness - 1
        bend = float(chances.mul_(gaps).sum() - means.square().sum()) + 1
        step = min(max(slope / max(bend, 1.0), -sharpness / 2), sharpness / 2)
        sharpness -= step
        if abs(step) < 0.01 * sharpness:
            break
    return sharpness


def finished(
    problem: Problem, head: Head, held_out: CrossFit | None, *, is_tuned: bool
) -> tuple[Head, CrossFit | None, dict[str, float]]:
    """An equal-priors head and its folds' heads, set for the objective and then calibrated."""
    val, strength, sharpness = problem.val, _UNTUNED[problem.tuning_objective], 1.0
    if val is not None and held_out is not None:
        if is_tuned or problem.budgets:
            strength = Dial.of(problem, val, held_out).best(is_tuned=is_tuned)
        if is_tuned:
            dialled = held_out.changed(lambda each: with_prior(problem, each, strength))
            sharpness = calibrating_sharpness(problem, val, dialled)
        held_out = held_out.changed(lambda each: with_prior(problem, each, strength, sharpness))
    return with_prior(problem, head, strength, sharpness), held_out, {"prior": strength}
