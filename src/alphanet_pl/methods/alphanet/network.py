"""The network that maps a rare class's row and its neighbours' rows to coefficients."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn
from torch.nn import functional

from alphanet_pl.bundle.head import Head
from alphanet_pl.methods.alphanet.settings import AlphaNetSettings
from alphanet_pl.system.products import inner_products


class Pass(NamedTuple):
    """A forward pass: each layer's input and output, and the scaled coefficients."""

    inputs: list[Tensor]
    outputs: list[Tensor]
    norms: Float[Tensor, "few 1"]
    alphas: Float[Tensor, "few k"]


class CoefficientNetwork(nn.Module):
    """Its gradient is written out: autograd's bookkeeping costs more than the small layers."""

    def __init__(self, width: int, settings: AlphaNetSettings, seed: int) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(seed)

        def initial(fan_in: int, *shape: int) -> nn.Parameter:
            bound = 1 / math.sqrt(fan_in)
            return nn.Parameter(torch.empty(shape).uniform_(-bound, bound, generator=generator))

        # The values that nn.Linear layers would get after torch.manual_seed(seed).
        sizes = pairwise([(settings.k + 1) * width, *settings.hidden, settings.k])
        self._layers = [(initial(ins, outs, ins), initial(ins, outs)) for ins, outs in sizes]
        self.weights, self.biases = map(nn.ParameterList, zip(*self._layers, strict=True))
        self._activate, self._through_activation = _activation(settings)

    def _apply(self, *args: Any, **kwargs: Any) -> Any:
        """A move to another device may replace the parameters that `_layers` keeps at hand."""
        super()._apply(*args, **kwargs)
        self._layers = list(zip(self.weights, self.biases, strict=True))
        return self

    def forward(self, rows: Float[Tensor, "few inputs"]) -> Pass:
        (weight, bias), *rest = self._layers
        inputs, outputs = [rows], [inner_products(rows, weight).add_(bias)]
        for weight, bias in rest:
            inputs.append(self._activate(outputs[-1]))
            outputs.append(functional.linear(inputs[-1], weight, bias))
        norms = torch.linalg.vector_norm(outputs[-1], 1, dim=1, keepdim=True).clamp_(min=1e-30)
        return Pass(inputs, outputs, norms, outputs[-1] / norms)

    def set_gradients(self, forward: Pass, of_alphas: Float[Tensor, "few k"]) -> None:
        along = (of_alphas * forward.alphas).sum(dim=1, keepdim=True)
        gradient = torch.addcmul(of_alphas, forward.alphas.sign(), along, value=-1).div_(
            forward.norms
        )
        for index in range(len(self._layers) - 1, 0, -1):
            weight, bias = self._layers[index]
            weight.grad, bias.grad = gradient.T @ forward.inputs[index], gradient.sum(dim=0)
            gradient = self._through_activation(gradient @ weight, forward.outputs[index - 1])
        weight, bias = self._layers[0]
        weight.grad = inner_products(gradient.T, forward.inputs[0].T).contiguous()
        bias.grad = gradient.sum(dim=0)


def _activation(
    settings: AlphaNetSettings,
) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor, Tensor], Tensor]]:
    """The function, and its input's gradient given its output's gradient and its input."""
    if settings.activation == "gelu":
        return functional.gelu, torch.ops.aten.gelu_backward.default
    if settings.activation == "tanh":
        return torch.tanh, lambda gradient, x: gradient * (1 - x.tanh().square())
    slope = settings.negative_slope if settings.activation == "leaky_relu" else 0.0
    backward = torch.ops.aten.leaky_relu_backward.default
    return lambda x: functional.leaky_relu(x, slope), lambda gradient, x: backward(
        gradient, x, slope, False
    )


def with_own_class(
    few: Int[Tensor, " few"], neighbours: Int[Tensor, "few k"]
) -> Int[Tensor, "few k+1"]:
    return torch.cat([few[:, None], neighbours], dim=1)


def combine(
    head: Head,
    few: Int[Tensor, " few"],
    neighbours: Int[Tensor, "few k"],
    alphas: Float[Tensor, "few k"],
) -> Head:
    """The paper's update, w + Σ α v."""
    change = functional.embedding_bag(
        neighbours, head.weight, per_sample_weights=alphas, mode="sum"
    )
    return head.plus(few, weight=change)
