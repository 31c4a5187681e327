"""Comparing two fits by their log-loss on held-out samples."""

from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn import functional

from alphanet_pl.evaluation.accuracy import objective_value
from alphanet_pl.methods.interface import Fit, Problem


@dataclass(frozen=True, eq=False)
class HeldOutResult:
    """Held-out results: each sample's log-loss, its weight in the mean, and the objective."""

    losses: Float[Tensor, " n"]
    shares: Float[Tensor, " n"]
    objective: float

    @property
    def loss(self) -> float:
        return float(self.losses @ self.shares)

    def is_worse_than(self, other: "HeldOutResult", errors: float = 1.0) -> bool:
        """Return True if the log-loss exceeds the other's by more than so many standard errors."""
        rise = self.loss - other.loss
        return rise > errors * float(((self.losses - other.losses - rise) * self.shares).norm())


def measure_fit(problem: Problem, fit: Fit, has_samples: Bool[Tensor, " classes"]) -> HeldOutResult:
    """Measure a fit's out-of-fold log-loss and objective.

    So that any two fits can be compared, the softmax covers only the classes in `has_samples`, and
    the loss only samples of classes in the training data.
    """
    val, objective = problem.val, problem.tuning_objective
    assert val is not None
    assert fit.held_out is not None
    losses, predictions = torch.empty(len(val)), torch.empty_like(val.labels)
    for rows, batch in fit.held_out.score_batches(val, problem.resources.device):
        scores = batch.cpu()
        predictions[rows] = scores.argmax(dim=1)
        scores.masked_fill_(~has_samples, -torch.inf)
        losses[rows] = functional.cross_entropy(scores, val.labels[rows], reduction="none")
    known = problem.counts[val.labels] > 0
    strata = val.labels[known] * (objective == "balanced_accuracy")
    value = objective_value(predictions, val.labels, objective)
    return HeldOutResult(losses[known], class_balanced(strata), value)


def class_balanced(labels: Int[Tensor, " n"]) -> Float[Tensor, " n"]:
    """Return sample weights that sum to one and give every class the same total."""
    shares = 1 / labels.bincount()[labels]
    return shares / shares.sum()
