"""Each rare class's k base neighbours."""

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from alphanet_pl.bundle.geometry import nearest_classes
from alphanet_pl.methods.alphanet.settings import AlphaNetSettings
from alphanet_pl.methods.interface import Problem
from alphanet_pl.system.digest import digest_of
from alphanet_pl.system.errors import InputError


def find_neighbours(problem: Problem, settings: AlphaNetSettings) -> Int[Tensor, "few k"]:
    few, base, k, metric = problem.splits.few, problem.splits.base, settings.k, settings.metric
    if k > len(base):
        raise InputError(
            f"k={k} is above the {len(base)} base classes of {problem.train.features.source}. "
            f"Use k={len(base)} or less."
        )
    if metric == "random":
        # Epochs draw from [seed, 1], [seed, 2] and so on.
        generator = np.random.default_rng([problem.seed, 0])
        draws = [generator.choice(len(base), size=k, replace=False) for _ in range(len(few))]
        return base[torch.from_numpy(np.stack(draws))]
    return problem.resources.cache.shared(
        ("neighbours", metric, k),
        lambda: nearest_classes(problem.means, few, base, k, metric)[0],
        (problem.train.digest, digest_of(few)),
    )
