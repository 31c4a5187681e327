"""Class-balanced draws of rows."""

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor


class BalancedDraw:
    """Draws rows with replacement, each of the given classes being equally likely."""

    def __init__(self, labels: Int[Tensor, " samples"], classes: Int[Tensor, " classes"]) -> None:
        counts = labels.bincount()
        self._by_class = labels.argsort(stable=True).numpy()
        self._starts = (counts.cumsum(0) - counts)[classes].numpy()
        self._counts = counts[classes].numpy()

    def __call__(self, size: int, generator: np.random.Generator) -> Int[Tensor, " size"]:
        chosen = generator.integers(len(self._counts), size=size)
        within = generator.integers(self._counts[chosen])
        return torch.from_numpy(self._by_class[self._starts[chosen] + within])
