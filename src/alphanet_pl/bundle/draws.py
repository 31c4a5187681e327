"""Class-balanced draws of rows."""

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor


class BalancedDraw:
    """Draws rows with replacement, each given class that has any being equally likely."""

    def __init__(self, labels: Int[Tensor, " samples"], classes: Int[Tensor, " classes"]) -> None:
        counts = labels.bincount(minlength=int(classes.max()) + 1)
        classes = classes[counts[classes] > 0]
        self._by_class = labels.argsort(stable=True).numpy()
        self._starts = (counts.cumsum(0) - counts)[classes].numpy()
        self._counts = counts[classes].numpy()

    def __call__(self, size: int, generator: np.random.Generator) -> Int[Tensor, " size"]:
        chosen = generator.integers(len(self._counts), size=size)
        within = generator.integers(self._counts[chosen])
        return torch.from_numpy(self._by_class[self._starts[chosen] + within])


def ranks_in_class(labels: Int[Tensor, " samples"], seed: int = 0) -> Int[Tensor, " samples"]:
    """Each sample's place in a shuffle of its class."""
    shuffled = torch.from_numpy(np.random.default_rng(seed).permutation(len(labels)))
    order = shuffled[labels[shuffled].argsort(stable=True)]
    counts, ranks = labels.bincount(), torch.empty_like(order)
    ranks[order] = torch.arange(len(labels)) - (counts.cumsum(0) - counts)[labels[order]]
    return ranks
