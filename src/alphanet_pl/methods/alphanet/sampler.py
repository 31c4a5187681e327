"""The rows of one training epoch."""

import math
from fractions import Fraction

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from alphanet_pl.bundle.draws import BalancedDraw


class RhoSampler:
    """All F rare rows and ⌊ρF⌋ base rows, shuffled. A draw depends on (seed, epoch) alone."""

    def __init__(
        self, labels: Int[Tensor, " samples"], base: Int[Tensor, " base"], rho: float, seed: int
    ) -> None:
        self.few_rows = torch.isin(labels, base, invert=True).nonzero()[:, 0]
        self._draw = BalancedDraw(labels, base)
        # In binary floating point, 0.29 × 100 is just under 29.
        self._base_size = math.floor(Fraction(str(rho)) * len(self.few_rows))
        self._seed = seed

    def __len__(self) -> int:
        return len(self.few_rows) + self._base_size

    def epoch(self, epoch: int) -> Int[Tensor, " rows"]:
        generator = np.random.default_rng([self._seed, epoch + 1])
        rows = torch.cat([self.few_rows, self._draw(self._base_size, generator)])
        return rows[torch.from_numpy(generator.permutation(len(rows)))]
