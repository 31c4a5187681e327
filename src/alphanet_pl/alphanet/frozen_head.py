"""The frozen head with each rare class's neighbours: all that AlphaNet needs beside its network."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from alphanet_pl.alphanet.hyperparameters import DEFAULT_K, AlphaNetSettings
from alphanet_pl.core.class_groups import ClassGroups
from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import nearest_classes
from alphanet_pl.methods.interface import Problem
from alphanet_pl.system.cache import digest_of
from alphanet_pl.system.errors import InputError, Option
from alphanet_pl.system.products import Constants, weighted_sums


def trained_rare_and_base(problem: Problem) -> tuple[Int[Tensor, " rare"], Int[Tensor, " base"]]:
    """Find the rare and the base classes that have training samples, and so have a mean."""
    counts, splits = problem.counts, problem.splits
    rare, base = (classes[counts[classes] > 0] for classes in (splits.few, splits.base))
    if not (len(rare) and len(base)):
        raise _cannot_apply(problem, f"no {'base' if len(rare) else 'rare'} class")
    return rare, base


def find_neighbours(problem: Problem, settings: AlphaNetSettings) -> Int[Tensor, "rare k"]:
    """Find each rare class's k base neighbours; all of them, if there are under the default k."""
    (rare, base), k, metric = trained_rare_and_base(problem), settings.k, settings.metric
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
        f"{found} with training samples. Use {Option('method', 'stack')}, or change "
        f"{Option('data.few_below')}."
    )


@dataclass(frozen=True, eq=False)
class FrozenHead:
    """The input's head, with the rare classes and their neighbours.

    It stays on the CPU in single precision, whatever the module is moved or cast to.
    """

    head: Head
    splits: ClassGroups
    rare: Int[Tensor, " rare"]
    neighbours: Int[Tensor, "rare k"]
    score_scale: float

    @classmethod
    def from_problem(
        cls, problem: Problem, settings: AlphaNetSettings, score_scale: float
    ) -> "FrozenHead":
        """Take a problem's head, and find the neighbours."""
        rare, neighbours = trained_rare_and_base(problem)[0], find_neighbours(problem, settings)
        return cls(problem.head, problem.splits, rare, neighbours, score_scale)

    @classmethod
    def from_plain(cls, stored: Mapping[str, Any]) -> "FrozenHead":
        """Restore it from what `plain` gave."""
        weight, bias, rare, neighbours = (
            stored[name].cpu() for name in ("weight", "bias", "rare", "neighbours")
        )
        splits = ClassGroups(stored["splits"])
        return cls(Head(weight, bias), splits, rare, neighbours, stored["score_scale"])

    def plain(self) -> dict[str, Any]:
        """Return it as values that load with `weights_only=True`."""
        return {
            "weight": self.head.weight,
            "bias": self.head.bias,
            "splits": list(self.splits.groups),
            "rare": self.rare,
            "neighbours": self.neighbours,
            "score_scale": self.score_scale,
        }

    @property
    def members(self) -> Int[Tensor, "rare _"]:
        """Each rare class, followed by its neighbours."""
        return torch.cat([self.rare[:, None], self.neighbours], dim=1)

    @property
    def digest(self) -> str:
        """A hash of the head and the neighbours."""
        return digest_of(self.head.digest, self.members)

    def corrected(self, alphas: Float[Tensor, "rare k"]) -> Head:
        """Apply the paper's update, w + Σ α v."""
        change = weighted_sums(self.head.weight, self.neighbours, alphas)
        return self.head.plus(self.rare, weight=change)

    def scores_alike(self, head: Head, splits: ClassGroups, score_scale: float) -> bool:
        """Tell whether data with this head, splits and scale has the scores that it expects."""
        return (
            (head is self.head or head.digest == self.head.digest)
            and list(splits.groups) == list(self.splits.groups)
            and score_scale == self.score_scale
        )


class DeviceTensors(Constants):
    """The parts that a step needs, on the module's device."""

    rare: Tensor
    neighbours: Tensor
    bias: Tensor
    rare_bias: Tensor

    def __init__(self, frozen: FrozenHead) -> None:
        rare, bias = frozen.rare, frozen.head.bias
        super().__init__(
            rare=rare, neighbours=frozen.neighbours, bias=bias, rare_bias=bias[rare, None]
        )
        self.score_scale = frozen.score_scale
