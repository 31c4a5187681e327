"""The rows that a logistic regression sees: at most so many of each class."""

from dataclasses import dataclass

import torch
from jaxtyping import Float, Int
from torch import Tensor

from alphanet_pl.bundle.draws import ranks_in_class
from alphanet_pl.bundle.samples import Samples
from alphanet_pl.methods.linear.space import Space

_MOST_VALUES = 2**28


@dataclass(frozen=True, eq=False)
class Design:
    """`features` end in a column of ones, for the bias. `means` are those of all samples."""

    features: Float[Tensor, "rows width+1"]
    labels: Int[Tensor, " rows"]
    means: Float[Tensor, "classes width"]

    @classmethod
    def of(
        cls,
        samples: Samples,
        space: Space,
        means: Float[Tensor, "classes width"],
        cap: int,
        seed: int = 0,
    ) -> "Design":
        """The kept rows of a class are moved onto the mean of all its rows.

        The loss's linear part depends on that mean alone, so the cap costs little.
        """
        rows = (ranks_in_class(samples.labels, seed) < cap).nonzero()[:, 0]
        labels, features = samples.labels[rows], torch.ones(len(rows), means.shape[1] + 1)
        sums = torch.zeros_like(means)
        for span, chunk in samples.subset(rows).features.chunks():
            features[span, :-1] = standard = space.features(chunk)
            if len(rows) < len(samples):
                sums.index_add_(0, labels[span], standard)
        design = cls(features, labels, means)
        if len(rows) < len(samples):
            moves = means - sums / design.counts.clamp(min=1)[:, None]
            for piece, piece_labels in zip(features.split(2048), labels.split(2048), strict=True):
                piece[:, :-1] += moves[piece_labels]
        return design

    @property
    def counts(self) -> Int[Tensor, " classes"]:
        return self.labels.bincount(minlength=len(self.means))


def class_cap(counts: Int[Tensor, " classes"], width: int, rows: int) -> int:
    """The most samples a class that leaves at most `rows` in all, and that memory can hold."""
    rows, ordered = min(rows, _MOST_VALUES // width), counts.sort().values
    from_here = torch.arange(len(counts), 0, -1)
    below = ordered.cumsum(0) - ordered
    over = (below + ordered * from_here > rows).nonzero()[:, 0]
    return int((rows - below[over[0]]) // from_here[over[0]]) if len(over) else int(ordered[-1])
