"""The directions in which blend moves a rare class's row and bias."""

from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn import functional

from alphanet_pl.bundle.samples import Samples
from alphanet_pl.methods.blend.statistics import Statistics
from alphanet_pl.methods.interface import Problem
from alphanet_pl.methods.linear.term import Term
from alphanet_pl.system.products import inner_products

CONSTANT = "constant"
OWN_ROW = "own row"


@dataclass(frozen=True, eq=False, kw_only=True)
class Direction(Term):
    """A term that is added to the rare classes' scores, for centred features.

    A direction that was built from rare validation samples gives, in `left_out`, the score that
    each would get for its own class had it been left out. Fitting uses that score.
    """

    name: str
    left_out: Float[Tensor, " rare_samples"] | None = None


def directions(problem: Problem, statistics: Statistics, pooled: Samples | None) -> list[Direction]:
    """`pooled` holds the rare validation samples, if they are to count in their classes' means."""
    few = problem.splits.few
    log_counts = problem.counts[few].clamp(min=1).float().log()
    return [
        Direction(name=CONSTANT, biases=torch.ones(len(few))),
        Direction(name="log count", biases=log_counts - log_counts.mean()),
        Direction(name=OWN_ROW, rows=statistics.head.weight[few]),
        Direction(name="own bias", biases=statistics.head.bias[few]),
        *_discriminant(problem, statistics, pooled),
        *transferred(problem, statistics),
    ]


def _discriminant(
    problem: Problem, statistics: Statistics, pooled: Samples | None
) -> list[Direction]:
    """The parts of a linear discriminant's score for each rare class."""
    few, metric = problem.splits.few, statistics.metric
    means = metric.means[few]
    left_out: list[Tensor | None] = [None, None, None]
    if pooled is not None:
        places = torch.searchsorted(few, pooled.labels)
        features = pooled.features.rows(torch.arange(len(pooled)))
        whitened = metric.whiten(features - statistics.centre)
        counts = (problem.counts[few] + places.bincount(minlength=len(few)))[:, None]
        sums = (means * problem.counts[few, None]).index_add(0, places, whitened)
        means = sums / counts.clamp(min=1)
        without = (sums[places] - whitened) / (counts[places] - 1).clamp(min=1)
        left_out = [
            (without * whitened).sum(dim=1),
            (functional.normalize(without) * whitened).sum(dim=1),
            without.square().sum(dim=1) - means.square().sum(dim=1).mean(),
        ]
    rows, lengths = metric.rows(means).contiguous(), means.norm(dim=1).clamp(min=1e-12)
    squares = lengths.square()
    return [
        Direction(name="discriminant row", rows=rows, left_out=left_out[0]),
        Direction(name="unit discriminant row", rows=rows / lengths[:, None], left_out=left_out[1]),
        Direction(name="discriminant bias", biases=squares - squares.mean(), left_out=left_out[2]),
    ]


def transferred(problem: Problem, statistics: Statistics) -> list[Direction]:
    """The row and bias that base classes with a rare class's mean would suggest for it."""
    metric = statistics.metric
    base, transfer = problem.splits.base, metric.transfer
    rebuilt_means = inner_products(transfer, metric.means[base].T)
    return [
        Direction(name="base rows", rows=inner_products(transfer, statistics.head.weight[base].T)),
        Direction(name="base discriminant rows", rows=metric.rows(rebuilt_means).contiguous()),
        Direction(name="base biases", biases=transfer @ statistics.head.bias[base]),
    ]
