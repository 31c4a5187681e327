"""A few classes that stand for a sample's whole softmax, while coefficients are fitted.

Rivals that are chosen once let a fit lift the classes that it cannot see. So they are a weighted
sample of all classes, and are drawn again until the loss on them is the loss on all.
"""

from collections.abc import Callable
from typing import TypeVar

import torch
from jaxtyping import Float, Int
from torch import Tensor

Coefficients = TypeVar("Coefficients")
Table = TypeVar("Table")

RIVALS = 48
_ROUNDS = 6
_SETTLED = 0.01
# Flatter than the softmax, so that classes which the fit may lift are drawn too.
_FLATNESS = 0.7


def draw_rivals(
    scores: Float[Tensor, "n classes"], own: Int[Tensor, " n"], generator: torch.Generator
) -> tuple[Int[Tensor, "n rivals"], Float[Tensor, "n rivals"]]:
    """Columns and their log weights. The column `own`, unless it is -1, comes first.

    This is priority sampling: the weighted sum of any function of the classes is unbiased.
    """
    is_own = torch.arange(scores.shape[1]) == own[:, None]
    if scores.shape[1] <= RIVALS:
        return is_own.int().argsort(dim=1, descending=True, stable=True), torch.zeros_like(scores)
    sizes = (_FLATNESS * scores).masked_fill_(is_own, torch.inf)
    noise = torch.rand(scores.shape, generator=generator).clamp_(min=1e-10).log_()
    priorities, columns = (sizes - noise).topk(RIVALS + 1)
    log_weights = (priorities[:, -1:] - sizes.gather(1, columns[:, :-1])).clamp_(min=0)
    return columns[:, :-1], log_weights.nan_to_num_(0.0)


def fit_in_rounds(
    start: Coefficients,
    table_at: Callable[[Coefficients], tuple[Table, float]],
    fit: Callable[[Table, Coefficients], tuple[Coefficients, float]],
) -> tuple[Coefficients, Table]:
    """The coefficients with the least loss on all classes, and the rivals drawn for them.

    `table_at` draws rivals and gives that loss. `fit` gives the gain that it sees on the rivals.
    """
    table, loss = table_at(start)
    best, coefficients = (loss, start, table), start
    for _ in range(_ROUNDS):
        coefficients, expected_gain = fit(table, coefficients)
        before, (table, loss) = loss, table_at(coefficients)
        if loss < best[0]:
            best = loss, coefficients, table
        if loss <= best[0] + _SETTLED and abs(before - loss - expected_gain) < _SETTLED:
            break
    return best[1:]
