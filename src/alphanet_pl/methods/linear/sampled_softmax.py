"""Sampled softmax: a few classes stand for all while a handful of coefficients are fitted.

Negative classes that are chosen once let a fit lift the classes that it cannot see. So they are a
weighted sample of all classes, and are drawn again until the loss on them is the loss on all.
"""

from collections.abc import Callable
from typing import TypeVar

import torch
from jaxtyping import Float, Int
from torch import Tensor

Coefficients = TypeVar("Coefficients")
Table = TypeVar("Table")

SAMPLED_CLASSES = 48
_ROUNDS = 6
_SETTLED = 0.01
# Flatter than the softmax, so that classes which the fit may lift are drawn too.
_FLATNESS = 0.7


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


def fit_with_resampling(
    start: Coefficients,
    sample: Callable[[Coefficients], tuple[Table, float]],
    fit: Callable[[Table, Coefficients], tuple[Coefficients, float]],
) -> tuple[Coefficients, Table]:
    """Find the coefficients with the least loss on all classes, and the classes drawn for them.

    `sample` draws classes and gives that loss. `fit` gives the gain that it sees on the drawn ones.
    """
    table, loss = sample(start)
    best, coefficients = (loss, start, table), start
    for _ in range(_ROUNDS):
        coefficients, expected_gain = fit(table, coefficients)
        before, (table, loss) = loss, sample(coefficients)
        if loss < best[0]:
            best = loss, coefficients, table
        if loss <= best[0] + _SETTLED and abs(before - loss - expected_gain) < _SETTLED:
            break
    return best[1:]
