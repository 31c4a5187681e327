"""The paper's rule for which training samples an epoch has.

A sampler is a function `(labels, is_rare, generator)` that returns one epoch's row indices, in
the order to train on them. `CachedFeatures(..., sampler=f)` takes any such function.
"""

import math
from fractions import Fraction

import numpy as np
import torch
from jaxtyping import Bool, Int
from torch import Tensor

from alphanet_pl.core.samples import BalancedDraw


def rho_sampler(
    labels: Int[Tensor, " samples"],
    is_rare: Bool[Tensor, " samples"],
    generator: np.random.Generator,
    rho: float = 0.5,
) -> Int[Tensor, " rows"]:
    """Return all F rare samples and ⌊ρF⌋ base samples, shuffled.

    Base samples are drawn with replacement, and every base class is equally likely. A small ρ
    favours the rare classes, and a large one protects the base classes.

    For a multilabel task, a rare sample is one with any rare label. `labels` then holds each
    sample's rarest label, and the samples without any count as one more class.
    """
    rare_rows, base_rows = is_rare.nonzero()[:, 0], (~is_rare).nonzero()[:, 0]
    # In binary floating point, 0.29 × 100 is just under 29.
    n_base = math.floor(Fraction(str(rho)) * len(rare_rows)) if len(base_rows) else 0
    draw = BalancedDraw(labels[base_rows], torch.arange(int(labels.max()) + 1))
    rows = torch.cat([rare_rows, base_rows[draw(n_base, generator)]])
    return rows[torch.from_numpy(generator.permutation(len(rows)))]
