"""The paper's three rules for choosing a rare class's neighbours (Section 3).

The distance between two classes is the distance between their mean training features. A rule is
a function `(rare_means, base_means, k)` that returns, for each rare class, k indices into the
base classes. `AlphaNet(data, neighbours=rule)` takes any such function.
"""

from typing import Literal

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from alphanet_pl.core.samples import nearest_classes

RareMeans = Float[Tensor, "rare width"]
BaseMeans = Float[Tensor, "base width"]
Neighbours = Int[Tensor, "rare k"]


def euclidean(rare_means: RareMeans, base_means: BaseMeans, k: int) -> Neighbours:
    """Return the k nearest base classes by Euclidean distance, nearest first."""
    return _nearest(rare_means, base_means, k, "euclidean")


def cosine(rare_means: RareMeans, base_means: BaseMeans, k: int) -> Neighbours:
    """Return the k nearest base classes by cosine distance, nearest first."""
    return _nearest(rare_means, base_means, k, "cosine")


def random(rare_means: RareMeans, base_means: BaseMeans, k: int, seed: int = 0) -> Neighbours:
    """Return k different base classes at random. This is the paper's control."""
    # Epochs draw from [seed, 1], [seed, 2] and so on.
    generator = np.random.default_rng([seed, 0])
    draws = [generator.choice(len(base_means), size=k, replace=False) for _ in rare_means]
    return torch.from_numpy(np.stack(draws))


def _nearest(
    rare_means: RareMeans, base_means: BaseMeans, k: int, metric: Literal["euclidean", "cosine"]
) -> Neighbours:
    means, n_base = torch.cat([base_means, rare_means]), len(base_means)
    rare, base = torch.arange(n_base, len(means)), torch.arange(n_base)
    return nearest_classes(means, rare, base, k, metric)[0]
