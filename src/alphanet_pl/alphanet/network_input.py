"""The network's input, in the form whose product with the first layer costs least.

That product is most of a training step, and its input never changes. Both forms are called with
the first layer's weight, and return `values @ weight.T`.
"""

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from alphanet_pl.system.products import ConstantRows, ConstantSums, Mapped

# SharedRows is used if it saves this many multiplications in each product.
_WORTH_SHARING = 20_000_000
# Leaving the first slot's weights out of the neighbours' product takes a copy. With fewer distinct
# neighbours than this, it is cheaper to multiply by them too and ignore the result.
_WORTH_A_COPY = 128


class Rows(ConstantRows):
    """The input as in the paper: each rare class's row, followed by its neighbours' rows."""

    def __init__(
        self, weight: Float[Tensor, "classes width"], members: Int[Tensor, "rare slots"]
    ) -> None:
        super().__init__(weight[members].flatten(1))


class SharedRows(nn.Module):
    """The same input, where a neighbour that many rare classes share is multiplied only once.

    The input has k + 1 slots: the class's own row, and then its neighbours'. Every distinct
    neighbour is multiplied by every slot's weights, and each rare class sums the k products that
    it needs. That pays where rare classes far outnumber base classes.
    """

    def __init__(
        self, weight: Float[Tensor, "classes width"], members: Int[Tensor, "rare slots"]
    ) -> None:
        super().__init__()
        distinct, indices = members[:, 1:].unique(return_inverse=True)
        self.own, self.shared = ConstantRows(weight[members[:, 0]]), ConstantRows(weight[distinct])
        self._first_slot = int(len(distinct) >= _WORTH_A_COPY)
        self._n_slots = members.shape[1] - self._first_slot
        slots = torch.arange(1, members.shape[1]) - self._first_slot
        self.sums = ConstantSums(indices * self._n_slots + slots, len(distinct) * self._n_slots)

    @property
    def values(self) -> Float[Tensor, "rare inputs"]:
        """The input as one matrix, like `Rows.values`."""
        neighbours = self.shared.values[self.sums.indices // self._n_slots]
        return torch.cat([self.own.values, neighbours.flatten(1)], dim=1)

    def forward(self, weight: Float[Tensor, "units inputs"]) -> Float[Tensor, "rare units"]:
        """Multiply by the first layer's weight."""
        if self.own.can_pack_for(weight):
            return Mapped.apply(weight, self)
        own_weight, shared_weight = self._split(weight)
        shared = self._by_slot(self.shared(shared_weight))
        return self.own(own_weight) + shared[self.sums.indices].sum(dim=1)

    def product(self, weight: Float[Tensor, "units inputs"]) -> Float[Tensor, "rare units"]:
        """Multiply by the weight, outside autograd."""
        own_weight, shared_weight = self._split(weight)
        shared = self.sums.product(self._by_slot(self.shared.product(shared_weight)))
        return shared.add_(self.own.product(own_weight))

    def gradient(self, grad_output: Float[Tensor, "rare units"]) -> Float[Tensor, "units inputs"]:
        """Turn the gradient of the product into that of the weight."""
        units, own = grad_output.shape[1], self.own.gradient(grad_output)
        by_row = self.sums.gradient(grad_output).view(-1, self._n_slots, units).mT.flatten(1)
        shared = self.shared.gradient(by_row).view(units, -1)
        if self._first_slot:
            return torch.cat([own, shared], dim=1)
        shared[:, : own.shape[1]] = own
        return shared

    def _split(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        """Return the weights of the first slot, and the others with a row per unit and slot."""
        width = self.own.values.shape[1]
        return weight[:, :width], weight[:, self._first_slot * width :].reshape(-1, width)

    def _by_slot(self, products: Float[Tensor, "distinct _"]) -> Float[Tensor, "pairs units"]:
        """Rearrange the products to have a row for each neighbour and slot."""
        return products.view(len(products), -1, self._n_slots).mT.flatten(0, 1)


def cheapest_rows(
    weight: Float[Tensor, "classes width"], members: Int[Tensor, "rare slots"], units: int
) -> Rows | SharedRows:
    """Choose the form of the input for a first layer with this many units."""
    n_rare, k = len(members), members.shape[1] - 1
    saved = (n_rare - len(members[:, 1:].unique())) * k * weight.shape[1] * units
    return (SharedRows if saved >= _WORTH_SHARING else Rows)(weight, members)
