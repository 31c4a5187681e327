"""Validation folds, heads that were each fitted without one, and holding samples out."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Samples, ranks_in_class
from alphanet_pl.system.buffers import Array

FOLDS = 3


def assign_folds(samples: Samples, folds: int = FOLDS) -> Int[Tensor, " samples"]:
    """Give each sample a fold, stratified by class. Copies and groups stay in one fold."""
    labels = samples.labels
    if samples.groups is None:
        # Dealing goes on from class to class, so that folds differ by one sample at most.
        counts = labels.bincount()
        return ((counts.cumsum(0) - counts)[labels] + ranks_in_class(labels, seed=1)) % folds
    _, group, sizes = samples.groups.unique(return_inverse=True, return_counts=True)
    # A group is dealt as a sample of its rarest class, and large groups are dealt first.
    rarest_first = labels.bincount().argsort(stable=True).argsort()[labels]
    strata = torch.empty_like(sizes).scatter_reduce_(
        0, group, rarest_first, "amin", include_self=False
    )
    order = np.lexsort((ranks_in_class(strata, seed=1).numpy(), -sizes.numpy(), strata.numpy()))
    return (torch.from_numpy(order).argsort() % folds)[group]


@dataclass(frozen=True, eq=False)
class CrossFit:
    """A head for each fold: head i was fitted without the samples whose `fold` is i."""

    heads: Sequence[Head]
    fold: Int[Tensor, " samples"]

    def map(self, change: Callable[[Head], Head]) -> "CrossFit":
        """Apply a change to every head."""
        return CrossFit([change(head) for head in self.heads], self.fold)

    def parts(self) -> Iterator[tuple[Int[Tensor, " rows"], Head]]:
        """Yield each fold's rows with the head that has not seen them."""
        for index, head in enumerate(self.heads):
            if len(rows := (self.fold == index).nonzero()[:, 0]):
                yield rows, head

    def scores(
        self, samples: Samples, device: torch.device
    ) -> Iterator[tuple[Int[Tensor, " n"], Float[Tensor, "n classes"]]]:
        """Yield rows of `samples` with their held-out scores, in batches."""
        for rows, head in self.parts():
            placed = head.to(device)
            for span, chunk in samples.subset(rows).features.chunks(head.classes):
                yield rows[span], placed.scores(chunk.to(device))


def held_out(labels: Array, share: float, generator: np.random.RandomState) -> Array:
    """A mask of about that share of every class, which leaves each at least one sample.

    Fractions carry over from class to class, the smallest first: at a fifth, two in five of the
    classes with two samples give one. So the rarest classes are validated as a group, and the
    validation data is as skewed as the rest.
    """
    _, classes, counts = np.unique(labels, return_inverse=True, return_counts=True)
    by_size = np.lexsort((generator.permutation(len(counts)), counts))
    owed = np.cumsum(np.where(counts > 1, share * counts, 0)[by_size])
    taken = np.empty_like(counts)
    taken[by_size] = np.diff(np.floor(owed + 0.5), prepend=0)
    taken = np.minimum(taken, counts - 1)

    order = np.lexsort((generator.permutation(len(labels)), classes))
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
    return ranks < taken[classes]
