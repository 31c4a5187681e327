"""Rows for classes that were added to a head, fitted from their training samples."""

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from alphanet_pl.core.head import Head
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.methods.interface import Problem
from alphanet_pl.methods.linear.terms import suppress_classes
from alphanet_pl.methods.logistic import fit_first_head

# Old classes are similar to a new one if their log counts are about this close.
_BANDWIDTH = 0.5


def with_new_rows(problem: Problem) -> Head:
    """Return the head with the rows that its added classes would have had, had it known them.

    A logistic head is fitted on all classes, and its rows for the new ones are rescaled and
    shifted to behave like the input head's rows for old classes with as many samples. The old
    rows stay as they are.
    """
    head, is_new, has_rows = problem.head, problem.is_new, problem.row_counts > 0
    fitted = fit_first_head(problem.train, head.classes, problem.resources)
    old = ~is_new & has_rows
    if problem.task is not MULTILABEL and old.any():
        fitted = _matched(problem, fitted, old)
    filled = Head(
        torch.where(is_new[:, None], fitted.weight, head.weight),
        torch.where(is_new, fitted.bias, head.bias),
    )
    return suppress_classes(filled, is_new & ~has_rows, problem.task)


def _matched(problem: Problem, fitted: Head, old: Bool[Tensor, " classes"]) -> Head:
    """Put a fitted head on the input head's scale and level, judging by similar old classes."""
    means = problem.means.float()
    centre = means[problem.row_counts > 0].mean(dim=0)
    sizes, size_of = problem.counts.clamp(min=1).unique(return_inverse=True)
    distances = (sizes.log()[:, None] - sizes.log()[size_of[old]]) / _BANDWIDTH
    similarity = (-distances.square() / 2).softmax(dim=1)

    def among_similar(values: Float[Tensor, " classes"]) -> Float[Tensor, " classes"]:
        return (similarity @ values[old])[size_of]

    shared, fitted_shared = (each.weight[old].mean(dim=0) for each in (problem.head, fitted))
    given_rows, rows = problem.head.weight - shared, fitted.weight - fitted_shared
    # The scale is set by how much higher a class scores at its own mean than at the centre.
    given_peak, peak = (
        among_similar((each * (means - centre)).sum(dim=1)) for each in (given_rows, rows)
    )
    gain = (given_peak / peak).where((given_peak > 0) & (peak > 0), 1.0)
    given_level, level = (each.scores(centre[None])[0] for each in (problem.head, fitted))
    weight = shared + gain[:, None] * rows
    bias = among_similar(given_level) + gain * (level - among_similar(level))
    return Head(weight, bias - weight @ centre)
