"""Differentiable products with a matrix that never changes, and so can be prepared once."""

from collections.abc import Callable
from functools import cache
from typing import Any, Self

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn
from torch.nn import functional

from alphanet_pl.system.products import is_autocast, onednn_product, suits_onednn

_FEWEST_TO_PACK = 64
# With fewer rows, the forward product is faster with the rows on its left, as they are.
_FEWEST_TO_PACK_FORWARD = 512


class Constants(nn.Module):
    """Tensors that move with a module. As buffers, weight averaging would round their indices."""

    def __init__(self, **tensors: Tensor) -> None:
        super().__init__()
        self._names = tuple(tensors)
        vars(self).update(tensors)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        vars(self).update({name: fn(getattr(self, name)) for name in self._names})
        return self


class ConstantRows(Constants):
    """On a CPU, the rows are put into oneDNN's own layout once, and not in every product."""

    values: Tensor

    def __init__(self, values: Float[Tensor, "rows width"]) -> None:
        super().__init__(values=values)
        self._packed: tuple[Tensor, Tensor] | None = None

    def forward(self, weight: Float[Tensor, "units width"]) -> Float[Tensor, "rows units"]:
        """`values @ weight.T`, differentiable in the weight."""
        values = self.values
        is_large = len(values) >= _FEWEST_TO_PACK and suits_onednn(values, weight)
        if is_autocast(values.device) or not (is_large and _can_pack()):
            return functional.linear(values, weight)
        if self._packed is None:
            is_tall = len(values) >= _FEWEST_TO_PACK_FORWARD
            rows = _pack(values, len(weight)) if is_tall else values
            self._packed = rows, _pack(values.T, len(weight))
        return _PackedProduct.apply(weight, self._packed)

    def __getstate__(self) -> dict[str, Any]:
        """Packed tensors can be neither copied nor pickled."""
        return super().__getstate__() | {"_packed": None}


class ConstantSums(Constants):
    """Σ_j rows[places[i, j]]. PyTorch's own gradient would sort the places in every step."""

    places: Tensor
    users: Tensor
    starts: Tensor

    def __init__(self, places: Int[Tensor, "sums terms"], rows: int) -> None:
        counts = places.flatten().bincount(minlength=rows)
        users = places.flatten().argsort(stable=True) // places.shape[1]
        super().__init__(places=places, users=users, starts=counts.cumsum(0) - counts)

    def forward(self, rows: Float[Tensor, "rows width"]) -> Float[Tensor, "sums width"]:
        if rows.device.type == "mps":
            return rows[self.places].sum(dim=1)
        return _Sums.apply(rows, self)


class _Sums(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor, sums: ConstantSums) -> Tensor:
        ctx.sums = sums
        return functional.embedding_bag(sums.places, rows.contiguous(), mode="sum")

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        users, starts = ctx.sums.users, ctx.sums.starts
        return functional.embedding_bag(users, gradient.contiguous(), starts, mode="sum"), None


class _PackedProduct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weight: Tensor, packed: tuple[Tensor, Tensor]) -> Tensor:
        rows, ctx.columns = packed
        if rows.is_mkldnn:
            return onednn_product(weight.contiguous(), rows).T.contiguous()
        return onednn_product(rows, weight.contiguous())

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return onednn_product(gradient.T.contiguous(), ctx.columns), None


def _pack(rows: Tensor, units: int) -> Tensor:
    return torch.ops.mkldnn._reorder_linear_weight(rows.contiguous(), units)


@cache
def _can_pack() -> bool:
    """The operator is private to PyTorch, so it is tried once before it is trusted."""
    rows = torch.arange(6, dtype=torch.float32, device="cpu").view(2, 3)
    try:
        return torch.equal(onednn_product(rows, _pack(rows, 2)), rows @ rows.T)
    except (AttributeError, RuntimeError):
        return False
