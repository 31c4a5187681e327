"""The network that maps a rare class's row and its neighbours' rows to coefficients."""

import math
from itertools import pairwise
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn
from torch.nn import functional

from alphanet_pl.data.head import Head
from alphanet_pl.methods.settings import AlphaNetSettings
from alphanet_pl.products import inner_products


class _FixedInputProduct(torch.autograd.Function):
    """`inputs @ weight.T` for inputs that never change, and so are transposed once and for all."""

    @staticmethod
    def forward(ctx: Any, weight: Tensor, inputs: Tensor, transposed: Tensor) -> Tensor:
        ctx.transposed = transposed
        return inner_products(inputs, weight)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return inner_products(gradients[0].T, ctx.transposed), None, None


class CoefficientNetwork(nn.Module):
    def __init__(self, width: int, settings: AlphaNetSettings, seed: int) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(seed)

        def initial(fan_in: int, *shape: int) -> nn.Parameter:
            bound = 1 / math.sqrt(fan_in)
            return nn.Parameter(torch.empty(shape).uniform_(-bound, bound, generator=generator))

        sizes = list(pairwise([(settings.k + 1) * width, *settings.hidden, settings.k]))
        self.weights = nn.ParameterList(initial(ins, outs, ins) for ins, outs in sizes)
        self.biases = nn.ParameterList(initial(ins, outs) for ins, outs in sizes)
        self.activation = {
            "leaky_relu": nn.LeakyReLU(settings.negative_slope),
            "relu": nn.ReLU(),
            "gelu": nn.GELU(),
            "tanh": nn.Tanh(),
        }[settings.activation]

    def forward(
        self, inputs: Float[Tensor, "few inputs"], transposed: Float[Tensor, "inputs few"]
    ) -> Float[Tensor, "few k"]:
        """Coefficients of unit 1-norm."""
        (weight, bias), *rest = zip(self.weights, self.biases, strict=True)
        hidden = _FixedInputProduct.apply(weight, inputs, transposed) + bias
        for weight, bias in rest:
            hidden = functional.linear(self.activation(hidden), weight, bias)
        return hidden / hidden.abs().sum(dim=1, keepdim=True).clamp(min=1e-30)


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
