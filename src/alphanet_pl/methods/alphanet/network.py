"""The network that maps a rare class's row and its neighbours' rows to coefficients."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from typing import cast

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn import functional

from alphanet_pl.methods.alphanet.inputs import Rows, SharedRows
from alphanet_pl.methods.alphanet.settings import AlphaNetSettings
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.products import without_autocast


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
        # Iterating a ParameterList looks each entry up by name, which costs as much as a layer.
        lists = (each._parameters.values() for each in (self.weights, self.biases))
        (weight, bias), *rest = cast(list[tuple[Tensor, Tensor]], list(zip(*lists, strict=True)))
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
        return self.outputs


@contextmanager
def measuring(network: nn.Module, device: torch.device) -> Iterator[None]:
    """Evaluation mode in full precision, after which each layer's mode is as it was."""
    modes = {layer: layer.training for layer in network.modules()}
    network.eval()
    try:
        with torch.no_grad(), without_autocast(device):
            yield
    finally:
        for layer, mode in modes.items():
            layer.training = mode


def check_network(network: nn.Module, rows: Float[Tensor, "rare inputs"], k: int) -> None:
    """One pass, which also gives lazy layers their sizes before an optimiser asks for them."""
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
