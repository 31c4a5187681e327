"""Sampled softmax, for fitting a few shared coefficients without scoring every class.

With a fixed set of negative classes, the fit could raise the scores of the other classes at no
cost. So negatives are an importance-weighted sample of all classes, and are redrawn until the loss
on the sample tracks the full loss.
"""

from collections.abc import Callable
from typing import TypeVar

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from alphanet_pl.core.prior import LOG_FLOOR

Coefficients = TypeVar("Coefficients")
Table = TypeVar("Table")

SAMPLED_CLASSES = 48
_ROUNDS = 6
_TOLERANCE = 0.01
# Sample from a flattened softmax, to include classes whose scores the fit may yet raise.
_FLATNESS = 0.7
# So many further pairs a row are drawn whatever their scores, which bounds the weights.
_UNIFORM_PAIRS = 16


def sample_negative_classes(
    scores: Float[Tensor, "n classes"], own: Int[Tensor, " n"], generator: torch.Generator
) -> tuple[Int[Tensor, "n sampled"], Float[Tensor, "n sampled"]]:
    """Draw classes for each sample, with their log weights. `own`, unless it is -1, comes first.

    This is priority sampling: the weighted sum of any function of the classes is unbiased.
    """
    is_own = torch.arange(scores.shape[1]) == own[:, None]
    if scores.shape[1] <= SAMPLED_CLASSES:
        return is_own.int().argsort(dim=1, descending=True, stable=True), torch.zeros_like(scores)
    sizes = (_FLATNESS * scores).masked_fill_(is_own, torch.inf)
    noise = torch.rand(scores.shape, generator=generator).clamp_(min=1e-10).log_()
    priorities, columns = (sizes - noise).topk(SAMPLED_CLASSES + 1)
    log_weights = (priorities[:, -1:] - sizes.gather(1, columns[:, :-1])).clamp_(min=0)
    return columns[:, :-1], log_weights.nan_to_num_(0.0)


def sample_negative_pairs(
    scores: Float[Tensor, "n labels"],
    is_positive: Bool[Tensor, "n labels"],
    generator: torch.Generator,
) -> tuple[Int[Tensor, " pairs"], Int[Tensor, " pairs"], Float[Tensor, " pairs"]]:
    """Draw (row, label) pairs for a sigmoid loss, and return their rows, labels and weights.

    Positive pairs are always drawn, and a negative one is the likelier the higher its score is.
    Each is weighted by one over its chance, so that weighted sums are unbiased.
    """
    chances = torch.ones_like(scores)
    if scores.shape[1] > 2 * SAMPLED_CLASSES:
        chances = (_FLATNESS * scores.clamp(LOG_FLOOR, 0)).exp_()
        chances *= SAMPLED_CLASSES / chances.sum(dim=1).mean()
        chances.add_(_UNIFORM_PAIRS / scores.shape[1]).clamp_(max=1).masked_fill_(is_positive, 1)
    rows, labels = (torch.rand(scores.shape, generator=generator) < chances).nonzero().T
    return rows, labels, 1 / chances[rows, labels]


def fit_with_resampling(
    start: Coefficients,
    sample: Callable[[Coefficients], tuple[Table, float]],
    fit: Callable[[Table, Coefficients], tuple[Coefficients, float]],
) -> tuple[Coefficients, Table]:
    """Minimise the full loss, and return the coefficients with the sample drawn for them.

    `sample` draws negative classes and returns them with the full loss. `fit` optimises on a drawn
    sample, and returns the new coefficients with the decrease in the sampled loss.
    """
    table, loss = sample(start)
    best, coefficients = (loss, start, table), start
    for _ in range(_ROUNDS):
        coefficients, expected_gain = fit(table, coefficients)
        before, (table, loss) = loss, sample(coefficients)
        if loss < best[0]:
            best = loss, coefficients, table
        if loss <= best[0] + _TOLERANCE and abs(before - loss - expected_gain) < _TOLERANCE:
            break
    return best[1:]
