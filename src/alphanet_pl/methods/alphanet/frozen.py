"""All that AlphaNet needs beside its network, which makes a checkpoint self-contained."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor

from alphanet_pl.bundle.head import Head
from alphanet_pl.bundle.splits import Splits
from alphanet_pl.methods.alphanet.neighbours import find_neighbours, rare_and_base
from alphanet_pl.methods.alphanet.settings import AlphaNetSettings
from alphanet_pl.methods.interface import Problem
from alphanet_pl.system.constant_rows import Constants
from alphanet_pl.system.digest import digest_of
from alphanet_pl.system.products import weighted_sums


@dataclass(frozen=True, eq=False)
class Frozen:
    """It stays on the CPU in single precision, whatever the module is moved or cast to."""

    head: Head
    splits: Splits
    rare: Int[Tensor, " rare"]
    neighbours: Int[Tensor, "rare k"]
    score_scale: float

    @classmethod
    def of(cls, problem: Problem, settings: AlphaNetSettings, score_scale: float) -> "Frozen":
        rare, neighbours = rare_and_base(problem)[0], find_neighbours(problem, settings)
        return cls(problem.head, problem.splits, rare, neighbours, score_scale)

    @classmethod
    def from_plain(cls, stored: Mapping[str, Any]) -> "Frozen":
        weight, bias, rare, neighbours = (
            stored[name].cpu() for name in ("weight", "bias", "rare", "neighbours")
        )
        splits = Splits(stored["splits"])
        return cls(Head(weight, bias), splits, rare, neighbours, stored["score_scale"])

    def plain(self) -> dict[str, Any]:
        """As values that load with `weights_only=True`."""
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
        return digest_of(self.head.digest, self.members)

    def corrected(self, alphas: Float[Tensor, "rare k"]) -> Head:
        """The paper's update, w + Σ α v."""
        change = weighted_sums(self.head.weight, self.neighbours, alphas)
        return self.head.plus(self.rare, weight=change)

    def scores_alike(self, head: Head, splits: Splits, score_scale: float) -> bool:
        return (
            (head is self.head or head.digest == self.head.digest)
            and list(splits.groups) == list(self.splits.groups)
            and score_scale == self.score_scale
        )


class OnDevice(Constants):
    """The parts that a step needs, on the module's device."""

    rare: Tensor
    neighbours: Tensor
    bias: Tensor
    rare_bias: Tensor

    def __init__(self, frozen: Frozen) -> None:
        rare, bias = frozen.rare, frozen.head.bias
        super().__init__(
            rare=rare, neighbours=frozen.neighbours, bias=bias, rare_bias=bias[rare, None]
        )
        self.score_scale = frozen.score_scale
