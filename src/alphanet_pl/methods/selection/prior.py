"""Tuning the class prior and the temperature of a head.

A head that gives log posteriors under equal priors gets t × log(count) added to its biases. In
theory, t = 0 is best for balanced accuracy, and t = γ is best for accuracy when class frequencies
are proportional to count^γ. We call t the strength of the prior, and γ the skew.
"""

import math

import torch
from jaxtyping import Float, Int
from torch import Tensor

from alphanet_pl.core.folds import CrossFit
from alphanet_pl.core.head import Head
from alphanet_pl.core.prior import minimise_log_loss, subsample_rows
from alphanet_pl.core.samples import Samples
from alphanet_pl.evaluation.accuracy import objective_value
from alphanet_pl.methods.interface import Fit, Problem
from alphanet_pl.methods.selection.budget import BudgetLimits
from alphanet_pl.methods.selection.grid_search import Choice, Grid, search_grid, steps
from alphanet_pl.methods.selection.tuning import predict_with_offsets

_SKEWS = Grid("the skew", steps(0, 1.5, 20), steps(-0.05, -3, 20), steps(1.55, 3, 20), step=60)
_STRENGTHS = Grid(
    "the class prior's strength", steps(-0.5, 1.5, 20), steps(-0.55, -4, 20), steps(1.55, 5, 20), 35
)
_SHARE_OF_SKEW = {"balanced_accuracy": 0.0, "f1_macro": 0.6, "accuracy": 1.0}
# These are below theory, because an untuned head already favours frequent classes on new data.
_DEFAULT_STRENGTH = {"balanced_accuracy": 0.0, "f1_macro": 0.2, "accuracy": 0.55}
_SMOOTHING = 0.2
# Penalty for moving the strength away from its theoretical value. It is divided by sqrt(n_samples).
_PRIOR_PENALTY = 50.0
# A further penalty when many classes have no validation sample. A mean over the remaining classes
# favours frequent ones, as accuracy does.
_ABSENT_CLASS_PENALTY = 40.0
_CALIBRATION_SCORES = 2**22


def centred_log_counts(problem: Problem) -> Float[Tensor, " classes"]:
    """Compute each class's log training count, minus the mean over classes."""
    logs = problem.counts.clamp(min=1).float().log()
    return logs - logs.mean()


def estimate_skew(problem: Problem, labels: Int[Tensor, " samples"]) -> float:
    """Estimate γ by maximum likelihood: 0 for balanced labels, 1 for the training skew."""
    logs = centred_log_counts(problem).double()

    def log_likelihoods(values: list[float]) -> list[float]:
        skews = torch.tensor(values, dtype=torch.float64)
        return (skews * logs[labels].mean() - (skews[:, None] * logs).logsumexp(1)).tolist()

    return search_grid(_SKEWS, log_likelihoods).value


def with_prior(problem: Problem, head: Head, strength: float, factor: float = 1.0) -> Head:
    """Add `strength` × log count to the biases, and multiply all scores by `factor`."""
    return Head(factor * head.weight, factor * (head.bias + strength * centred_log_counts(problem)))


def search_prior(
    problem: Problem,
    val: Samples,
    held_out: CrossFit,
    *,
    is_tuned: bool = True,
    has_equal_priors: bool = True,
) -> Choice:
    """Choose the strength of the prior, among those that come closest to meeting the budgets.

    Unless `is_tuned`, the objective is ignored and the strength nearest to the default wins. If
    the heads are known to score as under equal priors, the strength is kept close to theory.
    """
    device = problem.resources.device
    logs = centred_log_counts(problem).to(device)
    limits = BudgetLimits.measure(problem) if problem.budgets else None

    def score(values: list[float]) -> list[tuple[int, float]]:
        strengths = torch.tensor(values, dtype=torch.float64)
        predictions = torch.empty(len(values), len(val), dtype=torch.long)
        for rows, scores in held_out.score_batches(val, device):
            predictions[:, rows] = predict_with_offsets(scores, logs, values)
        if is_tuned:
            found = _smoothed_objective(problem, val.labels, strengths, predictions)
            if has_equal_priors:
                found -= _distance_penalty(problem, val.labels, strengths)
        else:
            found = -(strengths - _DEFAULT_STRENGTH[problem.tuning_objective]).abs()
        shortfalls = [limits.shortfall(row) if limits else 0 for row in predictions]
        return [(-lack, each) for lack, each in zip(shortfalls, found.tolist(), strict=True)]

    return search_grid(_STRENGTHS, score)


def _smoothed_objective(
    problem: Problem,
    labels: Int[Tensor, " samples"],
    strengths: Float[Tensor, " strengths"],
    predictions: Int[Tensor, "strengths samples"],
) -> Float[Tensor, " strengths"]:
    """Compute the objective at each strength, averaged with the nearby strengths."""
    objective = problem.tuning_objective
    values = [objective_value(row, labels, objective) for row in predictions]
    near = (-((strengths[:, None] - strengths) / _SMOOTHING).square() / 2).softmax(1)
    return near @ near.new_tensor(values)


def _distance_penalty(
    problem: Problem, labels: Int[Tensor, " samples"], strengths: Float[Tensor, " strengths"]
) -> Float[Tensor, " strengths"]:
    """Penalise each strength for its distance from theory, more so on little validation data."""
    objective = problem.tuning_objective
    seen = labels.unique(return_counts=True)[1]
    penalty = _PRIOR_PENALTY / math.sqrt(len(labels))
    if objective != "accuracy":
        penalty = _PRIOR_PENALTY * math.sqrt((1 / seen).sum()) / len(seen)
        penalty += _ABSENT_CLASS_PENALTY * (1 - len(seen) / problem.head.classes)
    away = strengths - _SHARE_OF_SKEW[objective] * estimate_skew(problem, labels)
    return penalty * away.square()


def fit_inverse_temperature(problem: Problem, val: Samples, held_out: CrossFit) -> float:
    """Find the factor on all scores that minimises the out-of-fold log-loss."""
    known = (problem.counts[val.labels] > 0).nonzero()[:, 0]
    rows = known[subsample_rows(len(known), max(1000, _CALIBRATION_SCORES // problem.head.classes))]
    if not len(rows):
        return 1.0
    some, cpu = val.subset(rows), torch.device("cpu")
    pieces = CrossFit(held_out.heads, held_out.fold[rows]).score_batches(some, cpu)
    gaps = torch.cat([scores - scores.gather(1, some.labels[at, None]) for at, scores in pieces])
    return minimise_log_loss(gaps, torch.ones(len(gaps)))


def tune_prior_and_temperature(
    problem: Problem,
    head: Head,
    held_out: CrossFit | None,
    *,
    is_tuned: bool,
    has_equal_priors: bool = True,
) -> Fit:
    """Add the prior that suits the objective to a head and its fold heads, and calibrate them."""
    val, strength, factor = problem.val, _DEFAULT_STRENGTH[problem.tuning_objective], 1.0
    notes = []
    if val is not None and held_out is not None:
        if is_tuned or problem.budgets:
            choice = search_prior(
                problem, val, held_out, is_tuned=is_tuned, has_equal_priors=has_equal_priors
            )
            strength, notes = choice.value, choice.notes
        if is_tuned:
            with_strength = held_out.map(lambda each: with_prior(problem, each, strength))
            factor = fit_inverse_temperature(problem, val, with_strength)
        held_out = held_out.map(lambda each: with_prior(problem, each, strength, factor))
    head = with_prior(problem, head, strength, factor)
    return Fit(head, {"prior": strength}, notes, held_out=held_out)
