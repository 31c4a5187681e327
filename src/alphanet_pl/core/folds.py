"""Validation folds, and heads that were each fitted without one of them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Samples, ranks_in_class

FOLDS = 3


def assign_folds(samples: Samples, folds: int = FOLDS) -> Int[Tensor, " samples"]:
    """Give each sample a fold, stratified by class. Copies and groups stay in one fold."""
    labels = samples.labels
    if samples.groups is None:
        # The rotation continues from class to class, so fold sizes differ by one at most.
        counts = labels.bincount()
        return ((counts.cumsum(0) - counts)[labels] + ranks_in_class(labels, seed=1)) % folds
    _, group, sizes = samples.groups.unique(return_inverse=True, return_counts=True)
    # A group counts as one sample of its rarest class, and large groups are assigned first.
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

    @classmethod
    def single(cls, head: Head, n_samples: int) -> "CrossFit":
        """Score every sample with one head, which has seen none of them."""
        return cls([head], torch.zeros(n_samples, dtype=torch.long))

    def map(self, change: Callable[[Head], Head]) -> "CrossFit":
        """Apply a change to every head."""
        return CrossFit([change(head) for head in self.heads], self.fold)

    def only(self, classes: Tensor) -> "CrossFit":
        """Return the heads with only the rows of these classes."""
        return self.map(lambda head: head.only(classes))

    def parts(self) -> Iterator[tuple[Int[Tensor, " rows"], Head]]:
        """Yield each fold's rows with the head that has not seen them."""
        for index, head in enumerate(self.heads):
            if len(rows := (self.fold == index).nonzero()[:, 0]):
                yield rows, head

    def score_batches(
        self, samples: Samples, device: torch.device
    ) -> Iterator[tuple[Int[Tensor, " n"], Float[Tensor, "n classes"]]]:
        """Yield rows of `samples` with their out-of-fold scores, in batches."""
        for rows, head in self.parts():
            for within, scores in head.score_batches(samples.subset(rows), device):
                yield rows[within], scores
