"""Validation folds, and heads that were each fitted without one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Float, Int
from torch import Tensor

from alphanet_pl.bundle.draws import ranks_in_class
from alphanet_pl.bundle.head import Head
from alphanet_pl.bundle.samples import Samples

FOLDS = 3


def folds_of(labels: Int[Tensor, " samples"], folds: int = FOLDS) -> Int[Tensor, " samples"]:
    """Samples are dealt round class by class, so that folds differ by one sample at most."""
    counts = labels.bincount()
    return ((counts.cumsum(0) - counts)[labels] + ranks_in_class(labels, seed=1)) % folds


@dataclass(frozen=True, eq=False)
class CrossFit:
    """Head i was fitted without the samples whose `fold` is i."""

    heads: Sequence[Head]
    fold: Int[Tensor, " samples"]

    def changed(self, change: Callable[[Head], Head]) -> "CrossFit":
        return CrossFit([change(head) for head in self.heads], self.fold)

    def parts(self) -> Iterator[tuple[Int[Tensor, " rows"], Head]]:
        for index, head in enumerate(self.heads):
            if len(rows := (self.fold == index).nonzero()[:, 0]):
                yield rows, head

    def scores(
        self, samples: Samples, device: torch.device
    ) -> Iterator[tuple[Int[Tensor, " n"], Float[Tensor, "n classes"]]]:
        """Rows of `samples` with their held-out scores, in pieces."""
        for rows, head in self.parts():
            placed = head.to(device)
            for span, chunk in samples.subset(rows).features.chunks(head.classes):
                yield rows[span], placed.scores(chunk.to(device))
