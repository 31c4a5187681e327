"""Which classes AlphaNet corrects, and each one's k base neighbours."""

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from alphanet_pl.bundle.geometry import nearest_classes
from alphanet_pl.methods.alphanet.settings import DEFAULT_K, AlphaNetSettings
from alphanet_pl.methods.interface import Problem
from alphanet_pl.system.digest import digest_of
from alphanet_pl.system.errors import InputError


def rare_and_base(problem: Problem) -> tuple[Int[Tensor, " rare"], Int[Tensor, " base"]]:
    """Those with training samples. A class without any has no mean, and keeps its row."""
    counts, splits = problem.counts, problem.splits
    rare, base = (classes[counts[classes] > 0] for classes in (splits.few, splits.base))
    if not (len(rare) and len(base)):
        raise _cannot_apply(problem, f"no {'base' if len(rare) else 'rare'} class")
    return rare, base


def find_neighbours(problem: Problem, settings: AlphaNetSettings) -> Int[Tensor, "rare k"]:
    """With fewer base classes than the default k, all of them."""
    (rare, base), k, metric = rare_and_base(problem), settings.k, settings.metric
    if k > len(base) == 1:
        raise _cannot_apply(problem, "only one base class")
    if k > len(base) and k != DEFAULT_K:
        raise InputError(
            f"k={k} is above the {len(base)} base classes of {problem.train.features.source}. "
            f"Use k={len(base)} or less."
        )
    k = min(k, len(base))
    if metric == "random":
        # Epochs draw from [seed, 1], [seed, 2] and so on.
        generator = np.random.default_rng([problem.seed, 0])
        draws = [generator.choice(len(base), size=k, replace=False) for _ in range(len(rare))]
        return base[torch.from_numpy(np.stack(draws))]
    return problem.resources.cache.shared(
        ("neighbours", metric, k),
        lambda: nearest_classes(problem.means, rare, base, k, metric)[0],
        (problem.train.digest, digest_of(rare)),
    )


def _cannot_apply(problem: Problem, found: str) -> InputError:
    return InputError(
        f"AlphaNet mixes base classes into rare ones, and {problem.train.features.source} has "
        f"{found} with training samples. Use method=stack, or change data.few_below."
    )
