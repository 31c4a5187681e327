"""Differentiable products with a matrix that never changes, and so can be prepared once."""

from collections.abc import Callable
from functools import cache
from typing import Any, Protocol, Self

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn
from torch.nn import functional

from alphanet_pl.system.products import is_autocast, onednn_product, suits_onednn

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


class LinearMap(Protocol):
    def product(self, weight: Float[Tensor, "units width"]) -> Float[Tensor, "rows units"]: ...

    def gradient(self, of_product: Float[Tensor, "rows units"]) -> Float[Tensor, "units width"]: ...


class Mapped(torch.autograd.Function):
    """A linear map of a weight as one node of the graph, however many operators it takes."""

    @staticmethod
    def forward(ctx: Any, weight: Tensor, by: LinearMap) -> Tensor:
        ctx.by = by
        return by.product(weight).contiguous()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, of_product: Tensor) -> tuple[Tensor, None]:
        return ctx.by.gradient(of_product), None


class ConstantRows(Constants):
    """`values @ weight.T`. On a CPU, the rows are put into oneDNN's own layout once."""

    values: Tensor

    def __init__(self, values: Float[Tensor, "rows width"]) -> None:
        super().__init__(values=values)
        self._packed: tuple[Tensor, Tensor] | None = None

    def forward(self, weight: Float[Tensor, "units width"]) -> Float[Tensor, "rows units"]:
        if self.can_pack_for(weight) and suits_onednn(self.values, weight):
            return Mapped.apply(weight, self)
        return functional.linear(self.values, weight)

    def can_pack_for(self, weight: Tensor) -> bool:
        """Whether `product` and `gradient` can be used."""
        values = self.values
        is_single = values.dtype == weight.dtype == torch.float32
        return values.is_cpu and is_single and not is_autocast(values.device) and _can_pack()

    def product(self, weight: Float[Tensor, "units width"]) -> Float[Tensor, "rows units"]:
        if self._packed is None:
            values, units = self.values, len(weight)
            rows = _pack(values, units) if len(values) >= _FEWEST_TO_PACK_FORWARD else values
            self._packed = rows, _pack(values.T, units)
        rows = self._packed[0]
        if rows.is_mkldnn:
            return onednn_product(weight.contiguous(), rows).T
        return onednn_product(rows, weight.contiguous())

    def gradient(self, of_product: Float[Tensor, "rows units"]) -> Float[Tensor, "units width"]:
        assert self._packed is not None
        return onednn_product(of_product.T.contiguous(), self._packed[1])

    def __getstate__(self) -> dict[str, Any]:
        """Packed tensors can be neither copied nor pickled."""
        return super().__getstate__() | {"_packed": None}


class ConstantSums(Constants):
    """Σ_j rows[places[i, j]]. PyTorch's own gradient would sort the places in every step."""

    places: Tensor
    firsts: Tensor
    users: Tensor
    starts: Tensor

    def __init__(self, places: Int[Tensor, "sums terms"], rows: int) -> None:
        flat, terms = places.flatten(), places.shape[1]
        counts = flat.bincount(minlength=rows)
        super().__init__(
            places=places,
            firsts=torch.arange(0, len(flat), terms),
            users=flat.argsort(stable=True) // terms,
            starts=counts.cumsum(0) - counts,
        )

    def product(self, rows: Float[Tensor, "rows width"]) -> Float[Tensor, "sums width"]:
        return functional.embedding_bag(self.places.view(-1), rows, self.firsts, mode="sum")

    def gradient(self, of_product: Float[Tensor, "sums width"]) -> Float[Tensor, "rows width"]:
        return functional.embedding_bag(self.users, of_product, self.starts, mode="sum")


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
