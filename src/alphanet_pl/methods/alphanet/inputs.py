"""The network's input: each rare class's row of the head, followed by its neighbours' rows."""

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from alphanet_pl.system.constant_rows import ConstantRows, ConstantSums

# The multiplications a product must save, before sharing rows pays for its bookkeeping.
_WORTH_SHARING = 20_000_000


class Rows(ConstantRows):
    """The input as it stands in the paper."""

    def __init__(
        self, weight: Float[Tensor, "classes width"], members: Int[Tensor, "rare slots"]
    ) -> None:
        super().__init__(weight[members].flatten(1))


class SharedRows(nn.Module):
    """The same product, in which a neighbour that many rare classes share is multiplied once."""

    def __init__(
        self, weight: Float[Tensor, "classes width"], members: Int[Tensor, "rare slots"]
    ) -> None:
        super().__init__()
        distinct, places = members[:, 1:].unique(return_inverse=True)
        k = places.shape[1]
        self.own, self.shared = ConstantRows(weight[members[:, 0]]), ConstantRows(weight[distinct])
        self.sums = ConstantSums(places * k + torch.arange(k), len(distinct) * k)

    @property
    def values(self) -> Float[Tensor, "rare inputs"]:
        neighbours = self.shared.values[self.sums.places // self.sums.places.shape[1]]
        return torch.cat([self.own.values, neighbours.flatten(1)], dim=1)

    def forward(self, weight: Float[Tensor, "units inputs"]) -> Float[Tensor, "rare units"]:
        units, width = len(weight), self.own.values.shape[1]
        of_own, of_shared = weight.split([width, weight.shape[1] - width], dim=1)
        by_slot = of_shared.unflatten(1, (-1, width)).transpose(0, 1).flatten(0, 1)
        products = self.shared(by_slot).reshape(-1, units)
        return self.sums(products) + self.own(of_own)


def cheapest_rows(
    weight: Float[Tensor, "classes width"], members: Int[Tensor, "rare slots"], units: int
) -> Rows | SharedRows:
    rare, k = len(members), members.shape[1] - 1
    saved = (rare - len(members[:, 1:].unique())) * k * weight.shape[1] * units
    return (SharedRows if saved >= _WORTH_SHARING else Rows)(weight, members)
