"""Centred and scaled features, in which penalties mean the same for any input."""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from alphanet_pl.bundle.head import Head
from alphanet_pl.bundle.samples import Samples

_PROBE_VALUES = 2**23
_OUTSIZED = 4.0


@dataclass(frozen=True, eq=False)
class Space:
    """Its features have a mean square length of one."""

    centre: Float[Tensor, " width"]
    scale: Float[Tensor, " width"]

    @classmethod
    def of(
        cls, train: Samples, means: Float[Tensor, "classes width"], *, tamed: bool = False
    ) -> "Space":
        """`tamed` scales down any feature far larger than the rest, as a table's columns can be."""
        centre = means[train.labels.unique()].mean(dim=0).float()
        probe = train.features.rows(some_rows(len(train), max(256, _PROBE_VALUES // len(centre))))
        spreads = (probe - centre).double().square().mean(dim=0).sqrt()
        scale = torch.ones_like(spreads)
        varying = spreads[probe.amax(dim=0) > probe.amin(dim=0)]
        if tamed and len(varying):
            scale = (spreads / (_OUTSIZED * varying.median())).clamp(min=1)
        return cls(centre, (scale * (float((spreads / scale).norm()) or 1.0)).float())

    def features(self, raw: Float[Tensor, "n width"]) -> Float[Tensor, "n width"]:
        return (raw - self.centre).div_(self.scale).float()

    def into(self, head: Head) -> Head:
        """The same scores, from this space's features."""
        return Head(head.weight * self.scale, head.bias + head.weight @ self.centre)

    def out_of(self, head: Head) -> Head:
        """The same scores, from the input's features."""
        weight = head.weight / self.scale
        return Head(weight, (head.bias - weight.double() @ self.centre.double()).float())


def some_rows(total: int, most: int) -> Int[Tensor, " rows"]:
    """A fixed sample of rows, in order."""
    return torch.from_numpy(np.sort(np.random.default_rng(0).permutation(total)[:most]))
