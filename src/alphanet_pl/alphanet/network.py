"""The network that gives the coefficients α, and the constraint on them."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn import functional

from alphanet_pl.alphanet.hyperparameters import Hyperparameters
from alphanet_pl.alphanet.network_input import Rows, SharedRows
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.products import without_autocast


class CoefficientNetwork(nn.Module):
    """The paper's multilayer perceptron, from (w, v_1, …, v_k) to k coefficients.

    The names of its parameters are those in a run's network.safetensors.
    """

    def __init__(self, n_features: int, k: int, settings: Hyperparameters, seed: int) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(seed)

        def initial(fan_in: int, *shape: int) -> nn.Parameter:
            bound, values = 1 / math.sqrt(fan_in), torch.empty(shape, dtype=torch.float32)
            return nn.Parameter(values.uniform_(-bound, bound, generator=generator))

        # These are the values that nn.Linear layers would get after torch.manual_seed(seed).
        sizes = pairwise([(k + 1) * n_features, *settings.hidden, k])
        layers = [(initial(ins, outs, ins), initial(ins, outs)) for ins, outs in sizes]
        self.weights, self.biases = map(nn.ParameterList, zip(*layers, strict=True))
        self.activation = (
            partial(functional.leaky_relu, negative_slope=settings.negative_slope, inplace=True)
            if settings.activation == "leaky_relu"
            else getattr(functional, settings.activation)
        )

    def forward(self, rows: Tensor | Rows | SharedRows) -> Float[Tensor, "rare k"]:
        """Compute the coefficients, before their constraint."""
        (weight, bias), *rest = zip(
            self.weights.parameters(), self.biases.parameters(), strict=True
        )
        hidden = (rows @ weight.T if isinstance(rows, Tensor) else rows(weight)) + bias
        for weight, bias in rest:
            hidden = functional.linear(self.activation(hidden), weight, bias)
        return hidden


def unit_l1_norm(outputs: Float[Tensor, "rare k"]) -> Float[Tensor, "rare k"]:
    """Scale each row to unit 1-norm, keeping its signs (Eq. 1).

    A rare class's row then moves no further than the length of its longest neighbour (Eq. 3), so
    the base classes need no rescaling. `AlphaNet(data, constraint=f)` takes any function like this.
    """
    return outputs / outputs.abs().sum(dim=1, keepdim=True).clamp(min=1e-30)


@contextmanager
def evaluation_mode(module: nn.Module, device: torch.device) -> Iterator[None]:
    """Evaluate without gradients or autocast, and then restore each layer's mode."""
    modes = {layer: layer.training for layer in module.modules()}
    module.eval()
    try:
        with torch.no_grad(), without_autocast(device):
            yield
    finally:
        for layer, mode in modes.items():
            layer.training = mode


def check_network(
    network: nn.Module, constraint: Callable[..., Any], rows: Float[Tensor, "rare inputs"], k: int
) -> None:
    """Check a user's network and constraint by one pass, which also initialises lazy layers."""
    name, parameter = f"network {type(network).__name__}", next(network.parameters(), None)
    if parameter is None:
        raise InputError(f"The {name} has no parameters to train.")
    outputs = _checked_call(name, network, rows.to(parameter.device, parameter.dtype), k)
    _checked_call("constraint", constraint, outputs, k)


def _checked_call(name: str, function: Callable[..., Any], inputs: Tensor, k: int) -> Tensor:
    wanted = f"It must map {len(inputs)} × {inputs.shape[1]} values to {len(inputs)} × {k}."
    try:
        outputs = function(inputs)
    except (RuntimeError, TypeError) as error:
        raise InputError(f"The {name} fails on its input ({error}). {wanted}") from error
    found = tuple(outputs.shape) if isinstance(outputs, Tensor) else type(outputs).__name__
    if found != (len(inputs), k):
        raise InputError(f"The {name} gives {found}. {wanted}")
    return outputs
