"""The network that maps a rare class's row and its neighbours' rows to coefficients."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn
from torch.nn import functional

from alphanet_pl.alphanet.hyperparameters import AlphaNetSettings
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.products import ConstantRows, ConstantSums, Mapped, without_autocast

# The multiplications a product must save, before sharing rows pays for its bookkeeping.
_WORTH_SHARING = 20_000_000
# Fewer neighbours are multiplied by the first slot too, in vain: leaving it out takes a copy.
_WORTH_A_COPY = 128


class Rows(ConstantRows):
    """The network's input as in the paper: each rare class's row followed by its neighbours'."""

    def __init__(
        self, weight: Float[Tensor, "classes width"], members: Int[Tensor, "rare slots"]
    ) -> None:
        super().__init__(weight[members].flatten(1))


class SharedRows(nn.Module):
    """The same input, in which a neighbour that many rare classes share is multiplied once.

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
        """The input, written out."""
        neighbours = self.shared.values[self.sums.places // self._slots]
        return torch.cat([self.own.values, neighbours.flatten(1)], dim=1)

    def forward(self, weight: Float[Tensor, "units inputs"]) -> Float[Tensor, "rare units"]:
        """Multiply by the first layer's weight."""
        if self.own.can_pack_for(weight):
            return Mapped.apply(weight, self)
        of_own, of_shared = self._parts(weight)
        return self.own(of_own) + self._by_place(self.shared(of_shared))[self.sums.places].sum(1)

    def product(self, weight: Float[Tensor, "units inputs"]) -> Float[Tensor, "rare units"]:
        """Multiply by the weight, outside autograd."""
        of_own, of_shared = self._parts(weight)
        shared = self.sums.product(self._by_place(self.shared.product(of_shared)))
        return shared.add_(self.own.product(of_own))

    def gradient(self, of_product: Float[Tensor, "rare units"]) -> Float[Tensor, "units inputs"]:
        """Turn the product's gradient into the weight's."""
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
    """Choose the form of the input whose product costs least."""
    rare, k = len(members), members.shape[1] - 1
    saved = (rare - len(members[:, 1:].unique())) * k * weight.shape[1] * units
    return (SharedRows if saved >= _WORTH_SHARING else Rows)(weight, members)


class CoefficientNetwork(nn.Module):
    """The paper's perceptron. The names of its parameters are those of network.safetensors."""

    def __init__(self, width: int, k: int, settings: AlphaNetSettings, seed: int) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(seed)

        def initial(fan_in: int, *shape: int) -> nn.Parameter:
            bound, values = 1 / math.sqrt(fan_in), torch.empty(shape, dtype=torch.float32)
            return nn.Parameter(values.uniform_(-bound, bound, generator=generator))

        # The values that nn.Linear layers would get after torch.manual_seed(seed).
        sizes = pairwise([(k + 1) * width, *settings.hidden, k])
        layers = [(initial(ins, outs, ins), initial(ins, outs)) for ins, outs in sizes]
        self.weights, self.biases = map(nn.ParameterList, zip(*layers, strict=True))
        self.activation = (
            partial(functional.leaky_relu, negative_slope=settings.negative_slope, inplace=True)
            if settings.activation == "leaky_relu"
            else getattr(functional, settings.activation)
        )

    def forward(self, rows: Tensor | Rows | SharedRows) -> Float[Tensor, "rare k"]:
        """Compute the coefficients, before they are scaled to unit 1-norm."""
        (weight, bias), *rest = zip(
            self.weights.parameters(), self.biases.parameters(), strict=True
        )
        hidden = (rows @ weight.T if isinstance(rows, Tensor) else rows(weight)) + bias
        for weight, bias in rest:
            hidden = functional.linear(self.activation(hidden), weight, bias)
        return hidden


class StoredOutputs(nn.Module):
    """Stands in for a user's network when its checkpoint is loaded without it."""

    outputs: Tensor

    def __init__(self, outputs: Float[Tensor, "rare k"]) -> None:
        super().__init__()
        self.register_buffer("outputs", outputs)

    def forward(self, rows: object) -> Float[Tensor, "rare k"]:
        """Return the stored outputs."""
        return self.outputs


@contextmanager
def evaluation_mode(network: nn.Module, device: torch.device) -> Iterator[None]:
    """Evaluate in full precision without gradients, and then restore each layer's mode."""
    modes = {layer: layer.training for layer in network.modules()}
    network.eval()
    try:
        with torch.no_grad(), without_autocast(device):
            yield
    finally:
        for layer, mode in modes.items():
            layer.training = mode


def check_network(network: nn.Module, rows: Float[Tensor, "rare inputs"], k: int) -> None:
    """Check a user's network by one pass, which also gives lazy layers their sizes."""
    wanted = f"It must map {len(rows)} × {rows.shape[1]} values to {len(rows)} × {k}."
    name, first = type(network).__name__, next(network.parameters(), None)
    if first is None:
        raise InputError(f"The network {name} has no parameters to train. {wanted}")
    try:
        outputs = network(rows.to(first.device, first.dtype))
    except RuntimeError as error:
        raise InputError(f"The network {name} fails on its input ({error}). {wanted}") from error
    found = tuple(outputs.shape) if isinstance(outputs, Tensor) else type(outputs).__name__
    if found != (len(rows), k):
        raise InputError(f"The network {name} gives {found}. {wanted}")
