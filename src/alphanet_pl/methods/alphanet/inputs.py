"""The network's input: each rare class's row of the head, followed by its neighbours' rows."""

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from alphanet_pl.system.constant_rows import ConstantRows, ConstantSums, Mapped

# The multiplications a product must save, before sharing rows pays for its bookkeeping.
_WORTH_SHARING = 20_000_000
# Fewer neighbours are multiplied by the first slot too, in vain: leaving it out takes a copy.
_WORTH_A_COPY = 128


class Rows(ConstantRows):
    """The input as it stands in the paper."""

    def __init__(
        self, weight: Float[Tensor, "classes width"], members: Int[Tensor, "rare slots"]
    ) -> None:
        super().__init__(weight[members].flatten(1))


class SharedRows(nn.Module):
    """The same product, in which a neighbour that many rare classes share is multiplied once.

    The weight is read as a row for each unit and slot. The first slot is a class's own row.
    """

    def __init__(
        self, weight: Float[Tensor, "classes width"], members: Int[Tensor, "rare slots"]
    ) -> None:
        super().__init__()
        distinct, places = members[:, 1:].unique(return_inverse=True)
        self.own, self.shared = ConstantRows(weight[members[:, 0]]), ConstantRows(weight[distinct])
        self._first = int(len(distinct) >= _WORTH_A_COPY)
        self._slots = members.shape[1] - self._first
        slots = torch.arange(1, members.shape[1]) - self._first
        self.sums = ConstantSums(places * self._slots + slots, len(distinct) * self._slots)

    @property
    def values(self) -> Float[Tensor, "rare inputs"]:
        neighbours = self.shared.values[self.sums.places // self._slots]
        return torch.cat([self.own.values, neighbours.flatten(1)], dim=1)

    def forward(self, weight: Float[Tensor, "units inputs"]) -> Float[Tensor, "rare units"]:
        if self.own.can_pack_for(weight):
            return Mapped.apply(weight, self)
        of_own, of_shared = self._parts(weight)
        return self.own(of_own) + self._by_place(self.shared(of_shared))[self.sums.places].sum(1)

    def product(self, weight: Float[Tensor, "units inputs"]) -> Float[Tensor, "rare units"]:
        of_own, of_shared = self._parts(weight)
        shared = self.sums.product(self._by_place(self.shared.product(of_shared)))
        return shared.add_(self.own.product(of_own))

    def gradient(self, of_product: Float[Tensor, "rare units"]) -> Float[Tensor, "units inputs"]:
        units, own = of_product.shape[1], self.own.gradient(of_product)
        by_row = self.sums.gradient(of_product).view(-1, self._slots, units).mT.flatten(1)
        shared = self.shared.gradient(by_row).view(units, -1)
        if self._first:
            return torch.cat([own, shared], dim=1)
        shared[:, : own.shape[1]] = own
        return shared

    def _parts(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        width = self.own.values.shape[1]
        return weight[:, :width], weight[:, self._first * width :].reshape(-1, width)

    def _by_place(self, products: Float[Tensor, "distinct _"]) -> Float[Tensor, "places units"]:
        return products.view(len(products), -1, self._slots).mT.flatten(0, 1)


def cheapest_rows(
    weight: Float[Tensor, "classes width"], members: Int[Tensor, "rare slots"], units: int
) -> Rows | SharedRows:
    rare, k = len(members), members.shape[1] - 1
    saved = (rare - len(members[:, 1:].unique())) * k * weight.shape[1] * units
    return (SharedRows if saved >= _WORTH_SHARING else Rows)(weight, members)
